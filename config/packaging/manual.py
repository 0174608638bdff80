#!/usr/bin/python3
"""Prints the manual page: a template whose @COMMANDS@ become what the program's --help says."""
import re
import subprocess
import sys
from pathlib import Path


def escaped(text: str) -> str:
    return r"\&" + text.replace("\\", r"\e").replace("-", r"\-").replace("`", "")


def entries(section: str) -> list[tuple[str, str]]:
    """The (term, description) pairs in a part of a --help text."""
    return re.findall(r"^  (\S.*?)(?: {2,}|\n {4,}|$)(.*)$", section, re.MULTILINE)


def main(program: str, template: str) -> None:
    def ask(*arguments: str) -> str:
        return subprocess.run([program, *arguments], capture_output=True, text=True, check=True).stdout

    lines: list[str] = []

    def describe(outer: list[str], listed: str) -> None:
        for command, summary in entries(listed):
            lines.extend([".SS " + " ".join([*outer, command]), escaped(summary) + "."])
            options, _, nested = ask(*outer, command, "--help").partition("Subcommands:")
            for term, description in entries(options):
                if not term.startswith("-h,"):
                    name = escaped(term.replace(",", ", "))
                    lines.extend([".TP", rf"\fB{name}\fR", escaped(description)])
            describe([*outer, command], nested)

    describe([], ask("--help").partition("Subcommands:")[2])
    page = Path(template).read_text().replace("@VERSION@", ask("--version").strip())
    print(page.replace("@COMMANDS@", "\n".join(lines)), end="")


if __name__ == "__main__":
    main(*sys.argv[1:])
