#!/usr/bin/python3
"""Each field of a class that has persist() is stored by it, or named in the comment above it."""
import re
import sys
from pathlib import Path

SOURCES = {path: path.read_text() for path in sorted(Path(sys.argv[1], "lib").rglob("*.[hc]*"))}

# Plain structs that a function outside them stores.
PROFILE = "void persist(archive& ar, profile& config) {"
STORED_BY = {
    ("tcp/settings.h", "profile"): PROFILE,
    ("tcp/settings.h", "timeouts"): PROFILE,
    ("ecn/policy.h", "policy"): PROFILE,
    ("cc/settings.h", "settings"): PROFILE,
    ("packet/path.h", "path"): "void snapshot::route(",
    ("service/settings.h", "proxy_settings"): "void persist_pool(",
    ("service/settings.h", "pool_server"): "void persist_pool(",
    ("service/settings.h", "listener_settings"): "void persist_listener(",
    ("service/settings.h", "inline_side"): "void persist_sides(",
    ("service/report.h", "server_report"): "void persist_server(",
}


def end_of_block(text, start):
    depth = 0
    for brace in re.compile("[{}]").finditer(text, start):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return brace.end()
    raise ValueError("unbalanced braces")


def own_level(body):
    """The declarations of a class, without comments and without what is nested in braces."""
    body = re.sub("//.*", "", body)
    while (start := body.find("{")) >= 0:
        body = body[:start] + ";" + body[end_of_block(body, start):]
    return re.sub(r"\b(public|protected|private):|\[\[\w+\]\]", "", body)


def fields_of(body):
    for statement in own_level(body).split(";"):
        declared = re.sub(r"\s:\s\d+\s*$", "", statement.split("=")[0]).strip()
        if not re.match(r"(static|using|enum|struct|class|friend|template)\b|,|.*[(&)]", declared, re.S):
            yield from re.findall(r"[\s*](\w+)$", declared)


def function_with_comment(text, at):
    start = text.rfind("\n", 0, at) + 1
    while text[(previous := text.rfind("\n", 0, start - 1) + 1):start].lstrip().startswith("//"):
        start = previous
    return text[start:end_of_block(text, at)]


def find_function(head):
    pattern = re.compile(r"^void (\w+::)?" + re.escape(head.removeprefix("void ")), re.M)
    [found] = [function_with_comment(text, at.start()) for text in SOURCES.values()
               for at in pattern.finditer(text)]
    return found


def stored_classes():
    for path, text in SOURCES.items():
        for head in re.finditer(r"^ *(?:class|struct) (\w+)[^;{(]*\{", text, re.M):
            body = text[head.end():end_of_block(text, head.start()) - 1]
            outside = STORED_BY.pop((f"{path.parent.name}/{path.name}", head[1]), None)
            if outside:
                yield path, head[1], body, find_function(outside)
            elif "void persist(" in own_level(body):
                member = list(re.finditer(r"void persist\([^)]*\)[^;{]*([;{])", body))[-1]
                yield path, head[1], body, (function_with_comment(body, member.start()) if member[1] == "{"
                                            else find_function(f"{head[1]}::persist("))


classes = list(stored_classes())
missing = [f"{path}: {name}::{field} is neither stored nor explained"
           for path, name, body, function in classes
           for field in fields_of(body) if not re.search(rf"\b{field}\b", function)]
assert len(classes) > 50 and not STORED_BY, f"only {len(classes)} classes were found, and not {STORED_BY}"
sys.exit("\n".join(missing) or None)
