// Reads nodes from a file in the form of LibreQoS's network.json: objects by name, nested in `children`.
#include <fmt/core.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <sstream>

#include "base/error.h"
#include "config/subscribers/megabits.h"
#include "config/subscribers/network_builder.h"

namespace aceline::config {
namespace {

constexpr size_t most_json_bytes = size_t{64} << 20;

// The parser tells of no positions, so this asks the stream how far it has read.
class topology_reader final : public nlohmann::json_sax<nlohmann::json> {
public:
    topology_reader(std::string text, mistakes& found) : stream_(std::move(text)), found_(found) {}

    void read(network_builder& into) {
        nlohmann::json::sax_parse(stream_, this, nlohmann::json::input_format_t::json, true, true);
        into.set_nodes(std::move(drafts_), [&](size_t draft, node_part part, const std::string& cause) {
            complain(places_[draft][std::min(static_cast<size_t>(part), name_part)], {}, cause);
        });
        if (!first_unlimited_.empty()) {
            into.notes.push_back(
                fmt::format("some nodes, such as {}, have neither {} nor {}, so they limit nothing",
                            quoted_text(first_unlimited_), rate_keys[0], rate_keys[1]));
        }
    }

    bool null() override { return on_value({}); }
    bool boolean(bool truth) override { return on_value(truth ? "true" : "false"); }
    bool number_integer(number_integer_t number) override { return on_value(std::to_string(number)); }
    bool number_unsigned(number_unsigned_t number) override { return on_value(std::to_string(number)); }
    bool number_float(number_float_t /*number*/, const string_t& text) override { return on_value(text); }
    bool string(string_t& text) override { return on_value(without_blanks(text), true); }
    bool binary(binary_t& /*bytes*/) override { return true; }

    bool key(string_t& text) override {
        if (skipped_depth_ == 0) {
            key_ = without_blanks(text);
            key_place_ = place_of_key();
        }
        return true;
    }

    bool start_object(size_t /*size*/) override {
        if (skipped_depth_ == 0 && in_list_of_nodes()) {
            open_node();
        } else if (skipped_depth_ == 0 && (open_.empty() || letters_of(key_) == "children")) {
            note_children();
            open_.push_back({.is_list = true, .draft = open_.empty() ? SIZE_MAX : open_.back().draft});
        } else {
            skip();
        }
        return true;
    }

    bool end_object() override {
        if (skipped_depth_ != 0) {
            --skipped_depth_;
            return true;
        }
        if (!open_.back().is_list) {
            close_node(open_.back());
        }
        open_.pop_back();
        return true;
    }

    // PHP writes an empty object as [], so only an array with something in it is a mistake.
    bool start_array(size_t /*size*/) override {
        const bool for_nodes =
            skipped_depth_ == 0 && (open_.empty() || (!in_list_of_nodes() && letters_of(key_) == "children"));
        skip();
        must_be_empty_ = for_nodes;
        return true;
    }

    bool end_array() override {
        --skipped_depth_;
        must_be_empty_ = false;
        return true;
    }

    bool parse_error(size_t position, const std::string& /*token*/,
                     const nlohmann::json::exception& error) override {
        const std::string_view text = stream_.view();
        std::string_view cause = error.what();
        cause.remove_prefix(cause.find(" - ") == std::string_view::npos ? cause.find("] ") + 2
                                                                        : cause.find(" - ") + 3);
        const size_t last = text.find_last_not_of(" \t\n");
        const bool at_end = last == std::string_view::npos || position > last + 1;
        complain(place_at(at_end ? last + 1 : position - 1), {},
                 at_end ? "the file is cut off, or a '}' is missing"
                        : "not valid JSON: " +
                              std::string(cause.substr(0, std::min<size_t>(cause.find("; last read"), 200))));
        found_.throw_if_any();
        return false;
    }

private:
    // In the order of node_part.
    static constexpr std::array<std::string_view, 4> rate_keys{"downloadBandwidthMbps", "uploadBandwidthMbps",
                                                               "downloadLeastMbps", "uploadLeastMbps"};
    static constexpr size_t name_part = rate_keys.size();

    struct place {
        int line = 0;  // none
        size_t column = 0;
    };
    struct open_object {
        bool is_list = false;     // of nodes by name; otherwise a node
        size_t draft = SIZE_MAX;  // the node, or the one whose children these are
        bool is_node = false;     // it has a key that only a node has
        bool has_other_keys = false;
        bool is_virtual = false;
    };

    // Offsets come in rising order, so the text is passed once. A column counts characters.
    place place_at(size_t offset) {
        const std::string_view text = stream_.view();
        for (; counted_ < std::min(offset, text.size()); ++counted_) {
            if (text[counted_] == '\n') {
                here_ = {here_.line + 1, 1};
            } else if ((text[counted_] & 0xc0) != 0x80) {
                ++here_.column;
            }
        }
        return here_;
    }

    // The parser has just read its closing quote.
    place place_of_key() {
        const std::string_view text = stream_.view();
        auto quote = static_cast<size_t>(stream_.rdbuf()->pubseekoff(0, std::ios::cur, std::ios::in)) - 1;
        do {
            quote = text.rfind('"', quote - 1);
        } while (text[quote - 1] == '\\');
        return place_at(quote);
    }

    void complain(place at, std::string_view key, std::string_view cause) {
        found_.add(at.line,
                   fmt::format("column {}{}", at.column, key.empty() ? "" : fmt::format(" ({})", key)),
                   cause);
        found_.give_up_if_many();
    }

    [[noreturn]] void refuse(std::string_view cause) {
        complain(key_place_, {}, cause);
        throw input_error(found_.message());
    }

    bool in_list_of_nodes() const { return !open_.empty() && open_.back().is_list; }

    void note_children() {
        if (!open_.empty()) {
            open_.back().is_node = true;
        }
    }

    void refuse_if_not_by_name() {
        if (must_be_empty_ || (open_.empty() && skipped_depth_ == 0)) {
            refuse(
                "expected an object with the nodes by name, as in {\"Hill\": {\"downloadBandwidthMbps\": "
                "400, ...}}");
        }
    }

    void skip() {
        if (must_be_empty_) {
            refuse_if_not_by_name();
        }
        if (skipped_depth_ == 0 && !open_.empty()) {
            on_value("[...]");
        }
        ++skipped_depth_;
    }

    void open_node() {
        if (open_.size() > size_t{2} * subscribers::most_depth + 1) {
            refuse(fmt::format("nodes may nest {} deep", subscribers::most_depth));
        }
        const size_t parent = open_.back().draft;
        open_.push_back({.draft = drafts_.size()});
        drafts_.push_back(
            {{.name = key_}, parent == SIZE_MAX ? "" : drafts_[parent].node.name, key_place_.line});
        places_.emplace_back()[name_part] = key_place_;
    }

    void close_node(const open_object& closed) {
        if (!closed.is_node && closed.has_other_keys) {  // as "metadata": {"exported": ...}
            drafts_.pop_back();
            places_.pop_back();
            return;
        }
        subscribers::node& made = drafts_[closed.draft].node;
        const auto& at = places_[closed.draft];
        if (closed.draft >= subscribers::most_nodes) {
            refuse(fmt::format("there may be at most {} nodes", subscribers::most_nodes));
        }
        try {
            require_label(made.name);
        } catch (const bad_value& wrong) {
            complain(at[name_part], {}, std::string("the node's name ") + wrong.what());
        }
        if (closed.is_virtual) {  // it only groups its children
            made = {.name = made.name};
        } else if ((at[0].line == 0) != (at[1].line == 0)) {
            complain(at[name_part], {},
                     fmt::format("{} has no {}; for no limit write \"unlimited\"", quoted_text(made.name),
                                 rate_keys[at[0].line == 0 ? 0 : 1]));
        } else if (at[0].line == 0 && first_unlimited_.empty()) {
            first_unlimited_ = made.name;
        }
    }

    bool on_value(std::string_view text, bool is_string = false) {
        refuse_if_not_by_name();
        if (skipped_depth_ != 0 || in_list_of_nodes()) {
            return true;
        }
        open_object& owner = open_.back();
        const std::string letters = letters_of(key_);
        const auto part =
            static_cast<size_t>(std::ranges::find(rate_letters_, letters) - rate_letters_.begin());
        owner.has_other_keys = true;
        owner.is_node = owner.is_node || part < rate_keys.size() || letters == "type" ||
                        letters == "virtual" || letters == "children";
        owner.is_virtual = owner.is_virtual || (letters == "virtual" && lower_case(text) == "true") ||
                           (letters == "type" && lower_case(text) == "virtual");
        if (part < rate_keys.size() && !text.empty()) {
            read_rate(owner.draft, part, text, is_string);
        }
        return true;
    }

    void read_rate(size_t draft, size_t part, std::string_view text, bool is_string) {
        try {
            if (const place first = std::exchange(places_[draft][part], key_place_); first.line != 0) {
                throw bad_value(fmt::format("duplicate key; it is first set on line {}", first.line));
            }
            const written_rate read = parse_limit_in_megabits(text);
            if (is_string && read.is_ambiguous && read.decimal_mark == ',') {
                throw bad_value(quoted_text(text) + " may have thousands or decimals; write a JSON number");
            }
            (part < 2 ? drafts_[draft].node.rate : drafts_[draft].node.least)[part % 2] = read.rate;
        } catch (const bad_value& wrong) {
            complain(key_place_, key_, wrong.what());
        }
    }

    const std::array<std::string, 4> rate_letters_{letters_of(rate_keys[0]), letters_of(rate_keys[1]),
                                                   letters_of(rate_keys[2]), letters_of(rate_keys[3])};
    std::istringstream stream_;
    mistakes& found_;
    size_t counted_ = 0;
    place here_{1, 1};  // of `counted_`
    std::string key_;
    place key_place_{1, 1};
    std::vector<open_object> open_;
    size_t skipped_depth_ = 0;
    bool must_be_empty_ = false;
    std::vector<node_draft> drafts_;
    std::vector<std::array<place, name_part + 1>> places_;  // of each draft's rates and name
    std::string first_unlimited_;
};

}  // namespace

void read_topology_json(const text_source& source, network_builder& into, mistakes& found) {
    line_reader lines(source, most_json_bytes, most_json_bytes, found);
    std::string text;
    while (const std::optional<std::string_view> line = lines.next()) {
        text += lines.to_utf8(*line) + '\n';
    }
    topology_reader(std::move(text), found).read(into);
}

}  // namespace aceline::config
