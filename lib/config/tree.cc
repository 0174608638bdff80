#include "config/tree.h"

#include <yaml-cpp/eventhandler.h>
#include <yaml-cpp/exceptions.h>
#include <yaml-cpp/parser.h>

#include <algorithm>
#include <map>
#include <optional>
#include <sstream>
#include <utility>

#include "config/text.h"

namespace aceline::config {
namespace {

constexpr size_t max_depth = 32;
constexpr size_t max_expanded_bytes = 32 * max_file_bytes;
constexpr std::string_view merge_key = "<<";

size_t depth_of(const node& tree) {
    size_t deepest = 0;
    for (const node& child : tree.children) {
        deepest = std::max(deepest, depth_of(child));
    }
    return deepest + 1;
}

class tree_builder final : public YAML::EventHandler {
public:
    explicit tree_builder(mistakes& found) : found_(found) {}
    node take_root() { return std::move(root_); }

    void OnDocumentStart(const YAML::Mark& /*where*/) override {}
    void OnDocumentEnd() override {}
    void OnNull(const YAML::Mark& where, YAML::anchor_t anchor) override {
        finish({.line = where.line + 1}, anchor);
    }
    void OnScalar(const YAML::Mark& where, const std::string& /*tag*/, YAML::anchor_t anchor,
                  const std::string& value) override {
        finish({.is = node::shape::scalar, .line = where.line + 1, .text = value}, anchor);
    }
    void OnAlias(const YAML::Mark& where, YAML::anchor_t anchor) override {
        const auto original = anchors_.find(anchor);
        if (original == anchors_.end()) {
            throw YAML::ParserException(where, "an alias may not be inside its own anchor");
        }
        limit_depth(where, depth_of(original->second));
        charge(original->second, where.line + 1);
        node copy = original->second;
        copy.line = where.line + 1;
        finish(std::move(copy), YAML::NullAnchor);
    }
    void OnSequenceStart(const YAML::Mark& where, const std::string& /*tag*/, YAML::anchor_t anchor,
                         YAML::EmitterStyle::value /*style*/) override {
        open(node::shape::list, where, anchor);
    }
    void OnMapStart(const YAML::Mark& where, const std::string& /*tag*/, YAML::anchor_t anchor,
                    YAML::EmitterStyle::value /*style*/) override {
        open(node::shape::map, where, anchor);
    }
    void OnSequenceEnd() override { close(); }
    void OnMapEnd() override { close(); }

private:
    struct open_node {
        node content;
        YAML::anchor_t anchor = YAML::NullAnchor;
        std::optional<node> key;  // whose value comes next
        std::map<std::string, int> lines_of_keys;
        std::vector<node> merged;
    };

    void limit_depth(const YAML::Mark& where, size_t added) const {
        if (open_.size() + added > max_depth) {
            throw YAML::ParserException(where, "nested more than 32 levels deep");
        }
    }

    void spend(size_t bytes, int line) {
        expanded_bytes_ += bytes;
        if (expanded_bytes_ > max_expanded_bytes) {
            found_.give_up(line, "has too many values, with its aliases expanded; the limit is 32 MiB");
        }
    }

    void charge(const node& copied, int line) {
        spend(sizeof(node) + copied.key.size() + copied.text.size(), line);
        for (const node& child : copied.children) {
            charge(child, line);
        }
    }

    void open(node::shape shape, const YAML::Mark& where, YAML::anchor_t anchor) {
        limit_depth(where, 1);
        open_.push_back({.content = {.is = shape, .line = where.line + 1}, .anchor = anchor});
    }

    void close() {
        open_node closed = std::move(open_.back());
        open_.pop_back();
        // A map's own keys win over merged ones, and earlier merges over later ones.
        for (node& source : closed.merged) {
            if (source.is != node::shape::map) {
                found_.add(source.line, merge_key, "merges only blocks of keys, such as *name");
                continue;
            }
            for (node& entry : source.children) {
                if (closed.lines_of_keys.emplace(entry.key, entry.line).second) {
                    closed.content.children.push_back(std::move(entry));
                }
            }
        }
        finish(std::move(closed.content), closed.anchor);
    }

    void finish(node done, YAML::anchor_t anchor) {
        spend(sizeof(node), done.line);
        if (anchor != YAML::NullAnchor) {
            charge(done, done.line);
            anchors_[anchor] = done;
        }
        if (open_.empty()) {
            add_document(std::move(done));
        } else if (open_node& parent = open_.back(); parent.content.is == node::shape::list) {
            parent.content.children.push_back(std::move(done));
        } else if (!parent.key) {
            parent.key = std::move(done);
        } else {
            add_entry(parent, *std::exchange(parent.key, std::nullopt), std::move(done));
        }
    }

    void add_document(node content) {
        // yaml-cpp yields empty documents without end when it cannot get past a stray ',' or '?'.
        if (++documents_ > max_depth) {
            found_.give_up(content.line, "not valid YAML: expected a key here");
        }
        if (root_.is == node::shape::nothing) {
            root_ = std::move(content);
        } else if (content.is != node::shape::nothing) {
            found_.give_up(content.line,
                           "a second YAML document begins here; remove the '---' before it, "
                           "or check the indentation");
        }
    }

    void add_entry(open_node& map, const node& key, node value) {
        value.key = key.text;
        value.line = key.line;
        if (key.is != node::shape::scalar) {
            found_.add(key.line, {}, "a key must be a word; quote a value that holds ':', '[' or '{'");
        } else if (const auto [first, is_new] = map.lines_of_keys.emplace(key.text, key.line); !is_new) {
            found_.add(key.line, key.text,
                       "duplicate key; it is first set on line " + std::to_string(first->second));
        } else if (key.text != merge_key) {
            map.content.children.push_back(std::move(value));
        } else if (value.is == node::shape::list) {
            map.merged = std::move(value.children);
        } else {
            map.merged.push_back(std::move(value));
        }
    }

    mistakes& found_;
    node root_;
    std::vector<open_node> open_;
    std::map<YAML::anchor_t, node> anchors_;
    size_t expanded_bytes_ = 0;
    size_t documents_ = 0;
};

node build_tree(const std::string& text, mistakes& found) {
    // With the mark, yaml-cpp does not guess at the encoding.
    std::istringstream stream("\xef\xbb\xbf" + text + '\n');
    YAML::Parser parser(stream);
    tree_builder builder(found);
    while (parser.HandleNextDocument(builder)) {
    }
    return builder.take_root();
}

std::vector<std::string> lines_of(const std::string& text) {
    std::vector<std::string> lines;
    std::istringstream stream(text);
    for (std::string line; std::getline(stream, line);) {
        lines.push_back(line);
    }
    return lines;
}

constexpr std::string_view no_break_space = "\xc2\xa0";

// The length of the blanks that begin a line.
size_t indentation_of(std::string_view line) {
    size_t length = 0;
    while (true) {
        length = std::min(line.find_first_not_of(" \t", length), line.size());
        if (!line.substr(length).starts_with(no_break_space)) {
            return length;
        }
        length += no_break_space.size();
    }
}

// Reports blanks that only look like spaces, and returns the text with spaces in their place.
std::string indent_with_spaces(const std::vector<std::string>& lines, size_t tab_width, mistakes& found) {
    std::string text;
    int number = 0;
    for (const std::string_view line : lines) {
        ++number;
        const std::string_view indentation = line.substr(0, indentation_of(line));
        const std::string_view rest = line.substr(indentation.size());
        const auto tabs = static_cast<size_t>(std::ranges::count(indentation, '\t'));
        const auto no_break_spaces = static_cast<size_t>(std::ranges::count(indentation, no_break_space[0]));
        if (tabs + no_break_spaces != 0 && !rest.empty() && !rest.starts_with('#')) {
            found.add(number, {},
                      std::string("indented with a ") + (tabs != 0 ? "tab" : "no-break space") +
                          "; YAML takes only plain spaces");
        }
        text.append(indentation.size() - no_break_spaces + tabs * (tab_width - 1), ' ').append(rest) += '\n';
        if (const size_t colon = rest.find(":\xc2\xa0"); colon < rest.find_first_of("#\"'")) {
            found.add(number, {}, "a no-break space follows the ':'; YAML takes only a plain space");
            text.replace(text.size() - rest.size() + colon, no_break_space.size(), " ");
        }
    }
    return text;
}

std::string explain(const YAML::Exception& error, std::string_view line) {
    std::string cause = "not valid YAML at " + quoted_text(line.substr(indentation_of(line))) + ": " +
                        error.msg.substr(0, 100);
    if (line.find("]:") != std::string_view::npos) {
        cause += "; quote an IPv6 address with a port, as in \"[2001:db8::1]:80\"";
    } else if (error.msg == YAML::ErrorMsg::END_OF_MAP_FLOW || error.msg == YAML::ErrorMsg::END_OF_SEQ_FLOW) {
        cause += "; a '{' or '[' here or above is not closed, or a ',' is missing";
    } else if (error.msg == YAML::ErrorMsg::END_OF_MAP || error.msg == YAML::ErrorMsg::END_OF_SEQ ||
               error.msg == YAML::ErrorMsg::MAP_VALUE) {
        cause += "; check the indentation, and that each key here and above ends in ': '";
    }
    return cause;
}

}  // namespace

const node* node::find(std::string_view wanted) const {
    const auto entry = std::ranges::find(children, wanted, &node::key);
    return is == shape::map && entry != children.end() ? &*entry : nullptr;
}

node parse_tree(const std::string& text, mistakes& found) {
    const std::vector<std::string> lines = lines_of(text);
    // To find the other mistakes as well, try the widths that a tab may have had on the writer's screen.
    for (size_t tab_width = 8;; tab_width -= 2) {
        mistakes attempt = found;
        const std::string spaced = indent_with_spaces(lines, tab_width, attempt);
        const bool guessed = attempt.count() != found.count();
        try {
            node root = build_tree(spaced, attempt);
            found = attempt;
            return root;
        } catch (const YAML::Exception& error) {
            if (!guessed) {
                const int last = std::max(1, static_cast<int>(lines.size()));
                const int line = std::clamp(error.mark.line + 1, 1, last);
                attempt.give_up(line, explain(error, lines.empty() ? "" : lines[line - 1]));
            }
            if (tab_width == 2) {
                attempt.throw_if_any();
            }
        }
    }
}

}  // namespace aceline::config
