// Reads circuits from a table in the form of LibreQoS's ShapedDevices.csv: a row for each device.
#include <fmt/core.h>

#include <algorithm>

#include "config/subscribers/csv_table.h"
#include "config/subscribers/megabits.h"
#include "config/subscribers/network_builder.h"

namespace aceline::config {
namespace {

constexpr size_t most_csv_bytes = size_t{1} << 30;

class circuit_rows {
public:
    circuit_rows(const text_source& source, network_builder& into, mistakes& found)
        : table_(source, most_csv_bytes, found), into_(into), found_(found) {}

    void read() {
        if (!read_header()) {
            return;
        }
        while (table_.next_row()) {
            if (has_right_width()) {
                read_row();
            }
            if (into_.is_full()) {
                return;
            }
            found_.give_up_if_many();
        }
        check_the_end();
        check_decimal_marks();
    }

private:
    // Pairs are by direction.
    enum field : uint8_t {
        id,
        name,
        parent,
        ipv4,
        ipv6,
        min_down,
        min_up,
        max_down,
        max_up,
        sqm,
        ecn,
        profile
    };
    static constexpr std::array<std::string_view, 12> titles{
        "Circuit ID",      "Circuit Name",      "Parent Node",     "IPv4", "IPv6",       "Download Min Mbps",
        "Upload Min Mbps", "Download Max Mbps", "Upload Max Mbps", "sqm",  "ECN Signal", "TCP Profile"};
    static constexpr size_t absent = SIZE_MAX;

    struct place {
        int line = 0;  // none
        size_t column = 0;
        std::string text;
    };
    // How the file uses a point or a comma in its numbers.
    struct mark_use {
        bool is_decimal = false;
        place ambiguous;
    };

    static std::optional<field> field_titled(std::string_view title) {
        const std::string letters = letters_of(title);
        for (size_t each = 0; each < titles.size(); ++each) {
            const std::string known = letters_of(titles[each]);
            if (known == letters || known == letters + "mbps") {
                return static_cast<field>(each);
            }
        }
        return std::nullopt;
    }

    bool read_header() {
        const auto is_header = [](std::span<const std::string> cells) {
            return std::ranges::count_if(
                       cells, [](const auto& cell) { return field_titled(cell).has_value(); }) >= 2;
        };
        if (!table_.find_header(is_header)) {
            found_.add(
                1, {},
                "found no header, with columns such as Circuit ID, IPv4, Download Max Mbps and Upload Max "
                "Mbps; is the file empty or cut off?");
            return false;
        }
        columns_.fill(absent);
        for (size_t column = 0; column < table_.header().size(); ++column) {
            if (const std::optional<field> known = field_titled(table_.header()[column])) {
                if (columns_[*known] != absent) {
                    table_.complain(column, fmt::format("column {} has this name too", columns_[*known] + 1));
                }
                columns_[*known] = column;
            }
        }
        for (const field needed : {id, columns_[ipv6] == absent ? ipv4 : ipv6, max_down, max_up}) {
            if (columns_[needed] == absent) {
                found_.add(table_.line(), {}, fmt::format("the header has no column '{}'", titles[needed]));
            }
        }
        if (columns_[parent] == absent && into_.has_nodes()) {
            into_.notes.emplace_back("the circuits have no column 'Parent Node', so no node limits them");
        }
        return found_.count() == 0;
    }

    std::string_view cell(field which) const { return table_.cell(columns_[which]); }
    bool is_read(size_t column) const { return std::ranges::count(columns_, column) != 0; }

    // Some programs leave out the empty cells at the end of a row, so a short one is not always cut off.
    bool has_right_width() {
        const size_t width = table_.width();
        const size_t expected = table_.header().size();
        has_short_rows_ = has_short_rows_ || short_row_.line != 0;
        short_row_.line = 0;
        if (width < expected && !table_.had_line_end()) {
            table_.complain(width - 1,
                            fmt::format("the file is cut off: its last row ends here, after {} of {} "
                                        "columns and without a line break",
                                        width, expected));
            return false;
        }
        if (width < expected) {
            short_row_ = {table_.line(), width - 1};
        }
        for (size_t column = expected; column < width; ++column) {
            if (!table_.cell(column).empty()) {
                table_.complain(column,
                                fmt::format("the header has only {} columns; quote a cell that holds {}",
                                            expected, quoted_text(std::string{table_.delimiter()})));
                return false;
            }
        }
        ++rows_;
        ends_in_value_ = is_read(width - 1);
        return true;
    }

    void check_the_end() {
        if (short_row_.line != 0 && ends_in_value_ && rows_ > 1 && !has_short_rows_) {
            table_.complain(short_row_.line, short_row_.column,
                            "the file is cut off: its last row ends here, and every other has all columns");
        } else if (rows_ == 0 && !table_.had_line_end() && found_.count() == 0) {
            table_.complain(table_.header().size() - 1, "the file is cut off: it ends in its header");
        } else if (ends_in_value_ && !table_.had_line_end()) {
            into_.notes.emplace_back(
                "the circuits' file ends without a line break; is its last value whole?");
        }
        if (table_.line_commented_out() != 0 && columns_[id] != 0) {
            into_.notes.push_back(
                fmt::format("line {} of the circuits begins with '#', so it is a comment; if "
                            "it is a row, quote its first cell",
                            table_.line_commented_out()));
        }
    }

    // 1,500 is taken as 1.5. That stands only if the rest of the file shows that the mark is a decimal one.
    void check_decimal_marks() {
        const bool likes_commas = table_.delimiter() == ';' ? !points_.is_decimal : commas_.is_decimal;
        for (const mark_use* use : {&points_, &commas_}) {
            const place& at = use->ambiguous;
            if (at.line != 0 && !use->is_decimal && likes_commas != (use == &commas_)) {
                table_.complain(at.line, at.column,
                                quoted_text(at.text) +
                                    " may have thousands or decimals; write thousands "
                                    "without a mark, or add a 0 to the decimals");
            }
        }
    }

    // Returns whether the cell was right.
    template <class Action>
    bool attempt(field which, Action action) {
        try {
            action(cell(which));
            return true;
        } catch (const bad_value& wrong) {
            table_.complain(columns_[which], wrong.what());
            return false;
        }
    }

    [[noreturn]] void refuse_second(uint32_t index, std::string_view what, std::string_view first = {}) {
        throw bad_value(fmt::format("circuit {} has two {}: this differs from {}its first row, on line {}",
                                    quoted_text(into_.circuit(index).id), what,
                                    first.empty() ? "" : std::string(first) + " in ", into_.line_of(index)));
    }

    bit_rate rate_in(field which, std::string_view text) {
        const written_rate read = which >= max_down ? parse_limit_in_megabits(text) : parse_megabits(text);
        mark_use& use = read.decimal_mark == ',' ? commas_ : points_;
        if (read.is_ambiguous && use.ambiguous.line == 0) {
            use.ambiguous = {table_.line(), columns_[which], std::string(text)};
        }
        use.is_decimal = use.is_decimal || (read.decimal_mark != 0 && !read.is_ambiguous);
        return read.rate;
    }

    void read_rates(uint32_t index, bool is_first_row) {
        subscribers::circuit& plan = into_.circuit(index);
        const auto read_rate = [&](field which, bit_rate& rate) {
            return attempt(which, [&](std::string_view text) {
                if (text.empty() && is_first_row && which >= max_down) {
                    throw bad_value("is empty; give a rate in Mbit/s, or unlimited");
                }
                if (text.empty()) {
                    return;
                }
                if (is_first_row) {
                    rate = rate_in(which, text);
                } else if (rate_in(which, text) != rate && !is_faulty_[index]) {
                    refuse_second(index, "plans", rate ? value::rate().print(rate) : "");
                }
            });
        };
        for (const auto way : {subscribers::down, subscribers::up}) {
            const auto least = static_cast<field>(min_down + size_t{way});
            const bool has_least = read_rate(least, plan.guaranteed[way]);
            if (read_rate(static_cast<field>(max_down + size_t{way}), plan.greatest[way]) && has_least &&
                is_first_row) {
                attempt(least, [&](std::string_view /*text*/) { require_within_plan(plan, way); });
            }
        }
    }

    void read_addresses(uint32_t index, std::string_view text) {
        const auto is_separator = [](char c) {
            return c == ',' || c == ';' || c == ' ' || c == '\n' || c == '\t';
        };
        while (!text.empty()) {
            const auto length = static_cast<size_t>(std::ranges::find_if(text, is_separator) - text.begin());
            if (const std::string_view one = without_blanks(text.substr(0, length)); !one.empty()) {
                into_.add_prefix(parse_circuit_prefix(one), index, table_.line());
            }
            text.remove_prefix(std::min(length + 1, text.size()));
        }
    }

    // Any row of a circuit may give these, and the others repeat them or leave them empty.
    template <class Value>
    void agree(uint32_t index, std::string_view what, Value& held, const Value& given, const Value& unset) {
        if (held != unset && given != unset && held != given) {
            refuse_second(index, what);
        }
        held = given != unset ? given : held;
    }

    void read_queue_and_profile(uint32_t index) {
        subscribers::circuit& plan = into_.circuit(index);
        const bool has_queue = !cell(sqm).empty() || !cell(ecn).empty();
        const field blamed = cell(ecn).empty() ? sqm : ecn;
        word_pair disciplines{};
        word_pair signals{};
        if (has_queue &&
            attempt(sqm, [&](std::string_view text) { disciplines = disciplines_.parse(text); }) &&
            attempt(ecn, [&](std::string_view text) { signals = signals_.parse(text); })) {
            into_.saw_cake = into_.saw_cake || names_cake(disciplines);
            attempt(blamed, [&](std::string_view /*text*/) {
                agree(index, "queues", plan.queue, into_.queues.choose(disciplines, signals), {});
            });
        }
        if (!cell(profile).empty()) {
            attempt(profile, [&](std::string_view text) {
                agree(index, "profiles", plan.profile, static_cast<uint16_t>(1 + into_.profile.parse(text)),
                      {});
                into_.queues.check_legs(plan);
            });
        } else if (has_queue) {
            attempt(blamed, [&](std::string_view /*text*/) { into_.queues.check_legs(plan); });
        }
    }

    void read_row() {
        const size_t mistakes_before = found_.count();
        uint32_t index = 0;
        bool is_first_row = false;
        if (!attempt(id, [&](std::string_view text) {
                require_label(text);
                std::tie(index, is_first_row) = into_.add_circuit(text, table_.line());
            })) {
            return;
        }
        subscribers::circuit& plan = into_.circuit(index);
        attempt(name, [&](std::string_view text) {
            if (plan.name.empty() && !text.empty()) {
                require_label(text);
                plan.name = text;
            }
        });
        attempt(parent, [&](std::string_view text) {
            agree(index, "parents", plan.parent, into_.parent_named(text), subscribers::no_parent);
        });
        for (const field family : {ipv4, ipv6}) {
            attempt(family, [&](std::string_view text) { read_addresses(index, text); });
        }
        read_rates(index, is_first_row);
        read_queue_and_profile(index);
        if (is_first_row) {
            is_faulty_.push_back(found_.count() != mistakes_before);
        }
    }

    csv_table table_;
    network_builder& into_;
    mistakes& found_;
    const value_type<word_pair> disciplines_ = discipline_pair();
    const value_type<word_pair> signals_ = signal_pair();
    std::array<size_t, titles.size()> columns_{};  // by field
    std::vector<bool> is_faulty_;                  // for each circuit, whether its first row has a mistake
    mark_use points_;
    mark_use commas_;
    size_t rows_ = 0;
    place short_row_;              // the latest row, if it is short
    bool has_short_rows_ = false;  // before that one
    bool ends_in_value_ = false;   // the last cell of the latest row is in a column that counts
};

}  // namespace

void read_circuits_csv(const text_source& source, network_builder& into, mistakes& found) {
    circuit_rows(source, into, found).read();
}

}  // namespace aceline::config
