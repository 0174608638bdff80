#include "app/report/subscribers.h"

#include <unistd.h>

#include "app/remote.h"
#include "base/error.h"

namespace aceline::app {
namespace {

// Prints circuits and then nodes as they come, so that a long list takes little memory.
class subscriber_json {
public:
    void add(std::string_view entry) {
        begin_list(report::is_node(entry) ? 2 : 1);
        fmt::print("{}\n{}", std::exchange(any_, true) ? "," : "", entry);
    }
    // The keys of `result` join the two lists.
    void finish(std::string_view result) {
        begin_list(2);
        fmt::print("]{}{}\n", result == "{}" ? "" : ",\n", result.substr(1));
    }

private:
    void begin_list(int wanted) {
        for (; lists_ < wanted; ++lists_) {
            fmt::print("{}", lists_ == 0 ? R"({"subscribers":[)" : "],\n\"nodes\":[");
            any_ = false;
        }
    }

    int lists_ = 0;
    bool any_ = false;
};

// The same as tables, in pages.
class subscriber_tables {
public:
    explicit subscriber_tables(bool as_tree) : as_tree_(as_tree) {}

    void add(std::string_view line) {
        constexpr size_t rows_per_page = 1000;
        if (page_.size() == rows_per_page || report::is_node(line) != of_nodes_) {
            print_page();
        }
        of_nodes_ = report::is_node(line);
        ++(of_nodes_ ? nodes_ : circuits_);
        page_.push_back(row_of(report::reply::parse(line)));
    }

    void finish(const report::reply& result, bool with_unmatched) {
        print_page();
        const size_t circuits = result.at("circuit_count");
        const size_t nodes = result.at("node_count");
        if (circuits + nodes == 0) {
            print_section({"no circuit or node to list"});
        } else if (circuits_ < circuits || nodes_ < nodes) {
            print_section({fmt::format("{} of {} circuits and {} of {} nodes; -n 0 lists all", circuits_,
                                       circuits, nodes_, nodes)});
        }
        if (with_unmatched) {
            print_unmatched(result.at("unmatched"));
        }
    }

private:
    // Names come last, where neither their length nor a script that runs from right to left moves a figure.
    table_row row_of(const report::reply& entry) const {
        table_row row{report::label_of(entry, as_tree_), report::round_trip_of(entry),
                      report::loss_of(entry)};
        for (const char* way : {"down", "up"}) {
            const report::reply& half = entry.at(way);
            row.insert(
                row.end(),
                {report::short_number(half.at("rate_bps")), report::limit_of(half), report::delay_of(half),
                 report::short_number(half.at("ce_marks").get<double>() + half.at("sce_marks").get<double>()),
                 report::short_number(half.at("drops"))});
        }
        row.push_back(report::parent_of(entry));
        row.push_back(of_nodes_ ? "" : report::text_at(entry, "name"));
        return row;
    }

    void print_page() {
        if (!page_.empty()) {
            page_.insert(page_.begin(), {of_nodes_ ? "NODE" : "CIRCUIT", "RTT", "LOSS", "DOWN", "LIMIT",
                                         "DELAY", "MARKS", "DROPS", "UP", "LIMIT", "DELAY", "MARKS", "DROPS",
                                         "PARENT", of_nodes_ ? "" : "NAME"});
            print_section(lay_out("<>>>>>>>>>>>><<", std::exchange(page_, {})));
        }
    }

    void print_unmatched(const report::reply& traffic) {
        if (traffic.at("down").at("bytes") == 0 && traffic.at("up").at("bytes") == 0) {
            return;
        }
        std::vector<table_row> rows;
        for (const report::reply& seen : traffic.at("busiest")) {
            rows.push_back({"  " + report::text_at(seen, "address"), report::text_at(seen, "direction"),
                            report::short_number(seen.at("bytes")) + 'B'});
        }
        report::lines section = lay_out("<<>", rows);
        section.insert(section.begin(), report::unmatched_line(traffic));
        print_section(section);
    }

    void print_section(const report::lines& section) {
        fmt::print("{}", std::exchange(printed_, true) ? "\n" : "");
        report::print_lines(section);
    }

    bool as_tree_;
    bool of_nodes_ = false;
    bool printed_ = false;
    size_t circuits_ = 0;
    size_t nodes_ = 0;
    std::vector<table_row> page_;
};

// For an ID that is both a circuit's and a node's.
struct kind_choice {
    std::string word() const {
        if (circuit && node) {
            throw input_error("--circuit and --node exclude each other");
        }
        return circuit ? "circuit" : node ? "node" : "";
    }

    bool circuit = false;
    bool node = false;
};

class subscribers_command final : public remote_command {
    std::vector<option> own_options() override {
        return {
            {"id", &id_, "Only this circuit, the circuit with this address, or what is below this node"},
            {"--sort", &sort_,
             "Largest first, by: worst (the default), bytes, rate, use, delay, rtt, loss, drops or marks"},
            {"-n,--limit", &limit_, "At most this many circuits, and nodes; 0 is all. A terminal shows 10"},
            {"--tree", &tree_, "List each node below its parent"},
            {"--overridden", &overridden_, "Only those whose rate is overridden"},
            {"--circuit", &kind_.circuit, "The id is a circuit's"},
            {"--node", &kind_.node, "The id is a node's name"}};
    }

    exit_status run() override {
        const bool at_a_glance = limit_.empty() && !tree_ && !wants_json() && isatty(STDOUT_FILENO) != 0;
        control::call listing = ask("subscribers", {{"id", {id_}},
                                                    {"kind", {kind_.word()}},
                                                    {"sort", {sort_}},
                                                    {"tree", {tree_ ? "true" : ""}},
                                                    {"overridden", {overridden_ ? "true" : ""}},
                                                    {"limit", {at_a_glance ? "10" : limit_}}});
        if (wants_json()) {
            subscriber_json out;
            out.finish(listing.result([&](std::string_view entry) { out.add(entry); }));
        } else {
            subscriber_tables out(tree_);
            const std::string result = listing.result([&](std::string_view entry) { out.add(entry); });
            out.finish(report::reply::parse(result), id_.empty() && !overridden_);
        }
        return done;
    }

    std::string id_, sort_, limit_;
    kind_choice kind_;
    bool tree_ = false;
    bool overridden_ = false;
};

class rate_command final : public remote_command {
    std::vector<option> own_options() override {
        return {
            {.names = "id", .value = &id_, .help = "A circuit's id, or a node's name", .required = true},
            {"--down", &down_, "The greatest rate towards the subscriber, such as 20Mbit, or `unlimited`"},
            {"--up", &up_, "The greatest rate from the subscriber"},
            {"--clear", &clear_, "Return to the configured rates"},
            {"--circuit", &kind_.circuit, "The id is a circuit's, although a node has that name"},
            {"--node", &kind_.node, "The id is a node's name, although a circuit has it too"}};
    }

    exit_status run() override {
        control::call change = ask("rate", {{"id", {id_}},
                                            {"kind", {kind_.word()}},
                                            {"down", {down_}},
                                            {"up", {up_}},
                                            {"clear", {clear_ ? "true" : ""}}});
        if (wants_json()) {
            subscriber_json out;
            out.finish(change.result([&](std::string_view entry) { out.add(entry); }));
        } else {
            change.result([](std::string_view entry) { print_rates(report::reply::parse(entry)); });
        }
        return done;
    }

    static void print_rates(const report::reply& entry) {
        const auto told = [](double bits) {
            return bits == 0 ? "unlimited" : report::short_number(bits) + "bit";
        };
        const auto in_force = [&](const report::reply& half) {
            return told(half.at("limit_bps")) +
                   (half.at("overridden") ? " in place of " + told(half.at("plan_bps")) : "");
        };
        fmt::print("{} {}{}: down {}, up {}\n", report::text_at(entry, "kind"),
                   printable(report::text_at(entry, "id")),
                   entry.contains("port") ? " of " + report::parent_of(entry) : "",
                   in_force(entry.at("down")), in_force(entry.at("up")));
    }

    std::string id_, down_, up_;
    kind_choice kind_;
    bool clear_ = false;
};

const bool subscribers_registered = register_command<subscribers_command>(
    "subscribers", "List the circuits and nodes of a running appliance, worst connection first");
const bool rate_registered = register_command<rate_command>(
    "subscribers rate", "Override the rate of a circuit or node, through reloads and upgrades");

}  // namespace
}  // namespace aceline::app
