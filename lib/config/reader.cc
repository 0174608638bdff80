#include "config/reader.h"

#include <algorithm>
#include <filesystem>

#include "config/text.h"

namespace aceline::config {

struct block::shared {
    mistakes found;
    node tree;
    outline keys;
    bool describing = false;
};

namespace {

std::string path_to(const outline& parent, std::string_view key) {
    return parent.path + (parent.path.empty() || key.empty() ? "" : ".") + std::string(key);
}

outline& add_child(outline& parent, std::string_view key, std::string path, const node* source) {
    return parent.children.emplace_back(outline{.key = std::string(key),
                                                .path = std::move(path),
                                                .source = source,
                                                .line = source != nullptr ? source->line : parent.line});
}

std::string_view trimmed(std::string_view text) {
    text.remove_prefix(std::min(text.find_first_not_of(" \t\n"), text.size()));
    return text.substr(0, text.find_last_not_of(" \t\n") + 1);
}

void check_scalar(const node& item, const value_form& form) {
    if (item.is == node::shape::nothing) {
        throw bad_value("has no value" +
                        (form.words.empty() ? "" : "; expected " + alternatives(form.words)));
    }
    if (item.is != node::shape::scalar) {
        throw bad_value(std::string("expected one ") + form.name + ", not a " +
                        (item.is == node::shape::list ? "list" : "block of keys"));
    }
    if (!is_utf8(item.text)) {
        throw bad_value("is not UTF-8; save the file as UTF-8");
    }
    if (!form.verbatim &&
        std::ranges::any_of(trimmed(item.text), [](unsigned char c) { return c < ' ' || c == 0x7f; })) {
        throw bad_value("holds a line break or a control character; is a quote not closed?");
    }
    if (!form.may_be_in_quotes && (item.text.starts_with("\u201c") || item.text.starts_with("\u2018") ||
                                   item.text.starts_with("\u201e"))) {
        throw bad_value("is in typographic quotes; use plain ones (\")");
    }
}

// Where else in the file a key is known, if anywhere.
const outline* block_with_key(std::string_view key, const outline& keys) {
    for (const outline& child : keys.children) {
        if (keys.is == outline::shape::block && child.key == key && child.is != outline::shape::refused) {
            return &child;
        }
    }
    size_t searched = 0;
    for (const outline& child : keys.children) {
        if (const outline* elsewhere = block_with_key(key, child)) {
            return elsewhere;
        }
        if (keys.is == outline::shape::list_of_blocks && ++searched == 64) {
            break;
        }
    }
    return nullptr;
}

std::string explain_unknown(const node& entry, const outline& keys, const outline& root) {
    if (entry.key.find(':') != std::string::npos) {
        return "unknown key; put a space after the ':'";
    }
    if (entry.is == node::shape::nothing && entry.key.find('=') != std::string::npos) {
        return "unknown key; quote a value that holds a comma";
    }
    std::vector<std::string> known;
    for (const outline& child : keys.children) {
        if (child.is != outline::shape::refused) {
            known.push_back(child.key);
        }
    }
    const outline* elsewhere = block_with_key(entry.key, keys);
    elsewhere = elsewhere != nullptr ? elsewhere : block_with_key(entry.key, root);
    return "unknown key; " + suggestion(entry.key, known) +
           (elsewhere != nullptr ? " (there is " + elsewhere->path + ")" : "");
}

void report_unknown_keys(const outline& keys, const outline& root, mistakes& found) {
    constexpr size_t enough = 1000;
    if (keys.is == outline::shape::block && keys.source != nullptr && keys.source->is == node::shape::map) {
        for (const node& entry : keys.source->children) {
            const bool asked =
                std::ranges::find(keys.children, entry.key, &outline::key) != keys.children.end();
            if (!asked && !(&keys == &root && entry.key.starts_with("x-")) && found.count() < enough) {
                found.add(entry.line, path_to(keys, entry.key), explain_unknown(entry, keys, root));
            }
        }
    }
    for (const outline& child : keys.children) {
        report_unknown_keys(child, root, found);
    }
}

bool is_keyless(const node* source) {
    return source != nullptr && source->is != node::shape::map && source->is != node::shape::nothing;
}

// Each block has dozens of keys, so this bounds the memory that a file can ask for.
constexpr size_t max_blocks = 1024;
// A file within its limit cannot hold as many right entries of a long list.
constexpr size_t max_blocks_of_long_list = 65536;

}  // namespace

outline& block::ask(std::string_view key, outline::shape shape, std::string_view help,
                    value_form form) const {
    const auto known = std::ranges::find(outline_->children, key, &outline::key);
    const node* source = outline_->source != nullptr ? outline_->source->find(key) : nullptr;
    outline& entry = known != outline_->children.end()
                         ? *known
                         : add_child(*outline_, key, path_to(*outline_, key), source);
    entry.is = shape;
    entry.form = std::move(form);
    if (file_->describing) {
        entry.help = help;
    }
    return entry;
}

bool block::parse_each(const outline& entry, const std::function<void(std::string_view)>& parse) const {
    if (entry.source == nullptr) {
        return false;
    }
    std::span items(entry.source, 1);
    if (entry.is == outline::shape::values &&
        (entry.source->is == node::shape::list || entry.source->is == node::shape::nothing)) {
        items = entry.source->children;
    }
    const size_t before = mistake_count();
    for (const node& item : items) {
        try {
            check_scalar(item, entry.form);
            parse(entry.form.verbatim ? item.text : trimmed(item.text));
        } catch (const bad_value& wrong) {
            file_->found.add(item.line, entry.path, wrong.what());
        }
    }
    return mistake_count() == before;
}

block block::open(outline& entry) const {
    if (is_keyless(entry.source)) {
        const bool lacks_space = entry.source->text.find(':') != std::string::npos;
        file_->found.add(
            entry.line, entry.path,
            "expected a block of 'key: value' lines, not " +
                (entry.source->is == node::shape::list ? "a list" : quoted_text(entry.source->text)) +
                (lacks_space ? "; put a space after the ':'" : ""));
    }
    return {*file_, entry};
}

void block::require(std::string_view key) const {
    outline& entry = *std::ranges::find(outline_->children, key, &outline::key);
    entry.required = true;
    const bool is_list = entry.is == outline::shape::values || entry.is == outline::shape::list_of_blocks;
    if (entry.source == nullptr && !is_keyless(outline_->source)) {
        complain(key, "is missing, and has no default");
    } else if (entry.source != nullptr && is_list && entry.source->is != node::shape::scalar &&
               entry.source->children.empty()) {
        complain(key, "is empty");
    }
}

block block::child(std::string_view key, std::string_view help) const {
    return open(ask(key, outline::shape::block, help));
}

std::optional<block> block::optional_child(std::string_view key, std::string_view help) const {
    outline& entry = ask(key, outline::shape::block, help);
    entry.switchable = true;
    entry.in_effect = has(key);
    if (entry.source != nullptr && entry.source->is == node::shape::scalar) {
        entry.in_effect = false;
        parse_each(entry, [&](std::string_view text) { entry.in_effect = value::boolean().parse(text); });
        entry.source = nullptr;
    }
    return entry.in_effect ? std::optional(open(entry)) : std::nullopt;
}

std::vector<block> block::list(std::string_view key, std::string_view help) const {
    return open_list(ask(key, outline::shape::list_of_blocks, help), max_blocks);
}

std::vector<block> block::long_list(std::string_view key, std::string_view help) const {
    return open_list(ask(key, outline::shape::list_of_blocks, help), max_blocks_of_long_list);
}

block::list_or_file block::long_list_or_file(std::string_view key, std::string_view help) const {
    outline& entry = ask(key, outline::shape::list_of_blocks, help);
    entry.may_be_file = true;
    if (entry.source == nullptr || entry.source->is != node::shape::scalar) {
        return {.blocks = long_list(key, help)};
    }
    // It is printed in full, so that the printed settings can be run from anywhere.
    value_type<std::string> path = value::text();
    path.parse = [&](std::string_view text) {
        if (text.empty()) {
            throw bad_value("is empty; give the path of a file, or a list of blocks");
        }
        return (std::filesystem::path(file_->found.file()).parent_path() / text).string();
    };
    path.print = [](const std::string& relative) { return std::filesystem::absolute(relative).string(); };
    list_or_file named;
    read(key, named.file, path, help);
    return named;
}

std::vector<block> block::open_list(outline& entry, size_t most) const {
    std::vector<block> blocks;
    if (file_->describing) {
        blocks.push_back(open(add_child(entry, {}, entry.path + "[]", nullptr)));
    } else if (entry.source != nullptr && entry.source->is != node::shape::nothing) {
        const bool is_list = entry.source->is == node::shape::list;
        for (const node& item : is_list ? std::span(entry.source->children) : std::span(entry.source, 1)) {
            if (blocks.size() == most) {
                file_->found.give_up(item.line,
                                     entry.path + ": has more than " + std::to_string(most) + " entries");
            }
            const std::string path = entry.path + '[' + std::to_string(blocks.size()) + ']';
            blocks.push_back(open(add_child(entry, {}, path, &item)));
        }
    }
    entry.in_effect = !blocks.empty();
    return blocks;
}

std::vector<block> block::named(std::string_view key, std::string_view help) const {
    outline& entry = ask(key, outline::shape::named_blocks, help);
    const block all = open(entry);
    std::vector<block> blocks;
    if (file_->describing) {
        blocks.push_back(open(add_child(entry, "NAME", path_to(entry, "NAME"), nullptr)));
    } else if (entry.source != nullptr && entry.source->is == node::shape::map) {
        for (const node& item : entry.source->children) {
            if (blocks.size() == max_blocks) {
                file_->found.give_up(item.line, entry.path + ": has more than 1024 entries");
            }
            try {
                value::name().parse(item.key);
            } catch (const bad_value& wrong) {
                all.complain(item.key, wrong.what());
            }
            blocks.push_back(open(add_child(entry, item.key, path_to(entry, item.key), &item)));
        }
    }
    entry.in_effect = !blocks.empty();
    return blocks;
}

bool block::has(std::string_view key) const {
    return file_->describing || (outline_->source != nullptr && outline_->source->find(key) != nullptr);
}

void block::complain(std::string_view key, std::string_view cause) const {
    int line = outline_->line;
    const node* source = outline_->source;
    for (std::string_view rest = key; source != nullptr && !rest.empty();) {
        const size_t dot = std::min(rest.find('.'), rest.size());
        source = source->find(rest.substr(0, dot));
        line = source != nullptr ? source->line : line;
        rest.remove_prefix(std::min(dot + 1, rest.size()));
    }
    file_->found.add(line, path_to(*outline_, key), cause);
}

void block::refuse(std::string_view key, std::string_view cause) const {
    if (!file_->describing && has(key)) {
        ask(key, outline::shape::refused, {}).in_effect = false;
        complain(key, cause);
    }
}

void block::include(std::string_view key, const mistakes& of_other_file) const {
    file_->found.include(std::ranges::find(outline_->children, key, &outline::key)->line, of_other_file);
}

size_t block::mistake_count() const {
    return file_->found.count();
}

bool block::describing() const {
    return file_->describing;
}

document document::load(const std::string& file) {
    return {file, read_file(file)};
}

document::document(std::string name, std::string_view bytes)
    : shared_(std::make_unique<block::shared>(block::shared{.found = mistakes(std::move(name))})) {
    shared_->tree = parse_tree(decode_text(bytes, shared_->found), shared_->found);
    shared_->keys.source = &shared_->tree;
    if (is_keyless(&shared_->tree)) {
        shared_->found.give_up(shared_->tree.line, "expected 'key: value' lines at the top level");
    }
}

document document::describing() {
    document empty({}, {});
    empty.shared_->describing = true;
    return empty;
}

document::document(document&&) noexcept = default;
document::~document() = default;

block document::root() {
    return {*shared_, shared_->keys};
}

node& document::tree() {
    return shared_->tree;
}

void document::finish() {
    report_unknown_keys(shared_->keys, shared_->keys, shared_->found);
    shared_->found.throw_if_any();
}

const outline& document::keys() const {
    return shared_->keys;
}

}  // namespace aceline::config
