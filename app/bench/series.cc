#include "app/bench/series.h"

#include <fmt/format.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <system_error>

#include "app/bench/findings.h"
#include "base/columns.h"
#include "base/error.h"
#include "config/mistakes.h"
#include "config/values.h"

namespace aceline::bench {
namespace {

using run_results = nlohmann::ordered_json;

constexpr std::array<std::pair<std::string_view, std::string options::*>, 11> sweepable{{
    {"rate", &options::rate},
    {"connections", &options::connections},
    {"flows", &options::connections},
    {"segment", &options::segment},
    {"mark", &options::mark},
    {"request", &options::request},
    {"response", &options::response},
    {"ack-loss", &options::ack_loss},
    {"congestion", &options::congestion},
    {"through", &options::through},
    {"workers", &options::workers},
}};

[[noreturn]] void run_as_child(const settings& config, const std::function<bool()>& go_on, int output) {
    prctl(PR_SET_PDEATHSIG, SIGTERM);
    std::string text;
    try {
        text = to_json(run(config, [&](const sample&) { return go_on(); }));
    } catch (const input_error& wrong) {
        text = run_results{{"bad_input", wrong.what()}}.dump();
    } catch (const std::exception& failure) {
        text = run_results{{"problems", {failure.what()}}}.dump();
    }
    std::FILE* file = fdopen(output, "w");
    _exit(file != nullptr && std::fputs(text.c_str(), file) >= 0 && std::fclose(file) == 0 ? 0 : 1);
}

// Its JSON results, which are only `problems` if it did not finish.
run_results run_apart(const options& given, const std::function<bool()>& go_on) {
    const settings config = settings_from(given);
    std::array<int, 2> ends{};
    const pid_t child = pipe(ends.data()) == 0 ? fork() : -1;
    if (child < 0) {
        throw std::system_error(errno, std::generic_category(), "cannot start a run");
    }
    if (child == 0) {
        run_as_child(config, go_on, ends[1]);
    }
    close(ends[1]);
    std::string text;
    std::array<char, 4096> part{};
    for (ssize_t length = 0; (length = read(ends[0], part.data(), part.size())) != 0;) {
        if (length > 0) {
            text.append(part.data(), static_cast<size_t>(length));
        } else if (errno != EINTR || kill(child, SIGTERM) != 0) {
            break;
        }
    }
    close(ends[0]);
    int status = 0;
    while (waitpid(child, &status, 0) < 0 && errno == EINTR) {
    }
    run_results found = run_results::parse(text, nullptr, false);
    if (found.is_discarded()) {
        return {{"problems",
                 {WIFSIGNALED(status) ? fmt::format("the run died of signal {}", WTERMSIG(status))
                                      : "the run ended without results"}}};
    }
    if (found.contains("bad_input")) {
        throw input_error(found["bad_input"].get<std::string>());
    }
    return found;
}

std::optional<double> number_at(const run_results& found, const char* path) {
    const run_results::json_pointer place(path);
    return found.contains(place) && found[place].is_number() ? std::optional(found[place].get<double>())
                                                             : std::nullopt;
}

std::vector<report::figure> figures_of(const run_results& found) {
    constexpr std::array<std::pair<const char*, report::measure>, 9> wanted{{
        {"/per_second/gbit", {"gbit", "Payload", "Gbit/s"}},
        {"/per_second/packets", {"packets", "Packets", "a second"}},
        {"/request_us/p50", {"request_p50_us", "Response p50", "us", true}},
        {"/request_us/p99", {"request_p99_us", "Response p99", "us", true}},
        {"/feedback/marks_sent", {"marks_sent", "Marks", ""}},
        {"/feedback/lost", {"marks_lost", "Marks lost", ""}},
        {"/feedback/report_delay_us/p99", {"report_delay_p99_us", "Feedback p99", "us", true}},
        {"/target_cost/busy_share", {"target_busy_share", "Target busy", ""}},
        {"/generator/busy_share", {"generator_busy_share", "Generator busy", ""}},
    }};
    std::vector<report::figure> figures;
    for (const auto& [path, measure] : wanted) {
        if (const std::optional<double> value = number_at(found, path)) {
            figures.push_back({"", measure, *value});
        }
    }
    return figures;
}

// Empty if the trial passed.
std::string objection_to(const run_results& found, duration most_delay) {
    if (!found["problems"].empty()) {
        return found["problems"][0];
    }
    if (!found["offered"]["kept_up"].get<bool>()) {
        return fmt::format(
            "only {:.1f}% arrived{}", found["offered"]["delivered_share"].get<double>() * 100,
            found["generator"]["was_the_limit"].get<bool>() ? "; the generator was the limit" : "");
    }
    const std::optional<double> delay = number_at(found, "/feedback/report_delay_us/p99");
    if (!delay) {
        return "no mark was timed, which takes CE marks and AccECN";
    }
    return *delay > to_seconds(most_delay) * 1e6 ? fmt::format("feedback took {:.0f} us at p99", *delay) : "";
}

}  // namespace

series_of_runs::series_of_runs(options given) : given_(std::move(given)), table_(given_.sweeps) {
    if (!given_.search.empty()) {
        try {
            most_delay_ = config::value::time(1us).parse(given_.search);
        } catch (const config::bad_value& wrong) {
            throw input_error(fmt::format("--search: {}", wrong.what()));
        }
        given_.mark = given_.mark.empty() && given_.workload != "storm" ? "every:100" : given_.mark;
    }
    for (size_t point = 0; point < table_.size(); ++point) {
        const settings config = settings_from(options_at(point));
        if (!given_.search.empty() && (!config.offered || !config.mark || !config.has_client())) {
            throw input_error("--search: needs a client, marks, and --rate as the highest rate to try");
        }
    }
}

options series_of_runs::options_at(size_t point) const {
    options chosen = given_;
    for (const auto& [key, value] : table_.settings_at(point)) {
        std::vector<std::string> keys;
        for (const auto& [name, member] : sweepable) {
            keys.emplace_back(name);
            chosen.*member = name == key ? value : chosen.*member;
        }
        if (std::ranges::count(keys, key) == 0) {
            throw input_error(fmt::format("--sweep: unknown key {}; {}", config::quoted_text(key),
                                          config::suggestion(key, keys)));
        }
    }
    return chosen;
}

// Down by halves until a rate passes, then between the two.
void series_of_runs::search_at(size_t point, const std::function<bool()>& go_on) {
    constexpr double resolution = 0.02;
    constexpr double lowest_share = 1.0 / 1024;
    options trial = options_at(point);
    const auto highest = static_cast<double>(settings_from(trial).offered.bits_per_second);
    double passed = 0;
    double failed = highest;
    tree details{{"trials", tree::array()}, {"result", nullptr}};
    std::string objection;
    for (double rate = highest;
         failed - passed > failed * resolution && rate >= std::max(highest * lowest_share, 1e3) && go_on();
         rate = (passed + failed) / 2) {
        trial.rate = fmt::format("{:.0f}bit", rate);
        const tree found = run_apart(trial, go_on);
        if (!go_on()) {
            break;
        }
        objection = objection_to(found, most_delay_);
        fmt::print(stderr, "{}{}{:.4g} Gbit/s: {}\n", table_.label_at(point),
                   given_.sweeps.empty() ? "" : " ", rate / 1e9, objection.empty() ? "passed" : objection);
        details["trials"].push_back({{"gbit", rate / 1e9},
                                     {"passed", objection.empty()},
                                     {"reason", objection.empty() ? tree() : tree(objection)}});
        (objection.empty() ? passed : failed) = rate;
        details["result"] = objection.empty() ? found : details["result"];
    }
    std::vector<report::figure> figures =
        passed > 0 ? figures_of(details["result"]) : std::vector<report::figure>{};
    figures.insert(figures.begin(), {"", {"highest_gbit", "Highest rate", "Gbit/s"}, passed / 1e9});
    std::vector<std::string> problems;
    if (!go_on() || passed == 0) {
        problems.push_back(go_on() ? "no rate passed; at the lowest, " + objection
                                   : "the search was interrupted");
    }
    table_.add_run(point, figures, problems);
    details_.push_back(details);
}

void series_of_runs::run(const std::function<bool()>& go_on) {
    for (size_t point = 0; point < table_.size() && go_on(); ++point) {
        if (!given_.search.empty()) {
            search_at(point, go_on);
            continue;
        }
        fmt::print(stderr, "{} of {}: {}\n", point + 1, table_.size(), table_.label_at(point));
        const tree found = run_apart(options_at(point), go_on);
        table_.add_run(point, figures_of(found), found["problems"]);
        details_.push_back({{"result", found}});
    }
}

report::table series_of_runs::trials_table() const {
    report::table made{{"Trial", "Offered Gbit/s", "Verdict"}, {}};
    for (size_t point = 0; point < details_.size(); ++point) {
        for (const tree& trial : details_[point].value("trials", tree::array())) {
            made.rows.push_back(
                {fmt::format("{} {}", made.rows.size() + 1, table_.label_at(point)),
                 fmt::format("{:.4f}", trial["gbit"].get<double>()),
                 trial["passed"].get<bool>() ? "passed" : trial["reason"].get<std::string>()});
        }
    }
    return made;
}

std::string series_of_runs::text() const {
    report::table trials = trials_table();
    if (trials.rows.empty()) {
        return table_.text();
    }
    trials.rows.insert(trials.rows.begin(), trials.columns);
    return fmt::format("{}\n\n{}", fmt::join(lay_out("<><", trials.rows), "\n"), table_.text());
}

std::string series_of_runs::json(const report::facts& setup) const {
    tree made = table_.json();
    for (size_t point = 0; point < details_.size(); ++point) {
        made["points"][point].update(details_[point]);
    }
    for (const auto& [name, value] : setup) {
        made["setup"][config::lower_case(name)] = value;
    }
    return made.dump(2, ' ', false, tree::error_handler_t::replace) + "\n";
}

std::string series_of_runs::html(const report::facts& setup) const {
    report::page page(fmt::format("aceline bench: {} of the {} workload",
                                  given_.search.empty() ? "a sweep" : "a search", given_.workload));
    table_.add_to(page.add(setup));
    if (const report::table trials = trials_table(); !trials.rows.empty()) {
        page.heading("Trials").add(trials);
    }
    return page.html();
}

report::facts series_of_runs::setup() const {
    report::facts facts = setup_of(settings_from(options_at(0)));
    for (const auto& [key, value] : table_.settings_at(0)) {
        std::erase_if(facts, [&key = key](const auto& fact) {
            return (key == "mark" && fact.first == "Marking") ||
                   (key == "congestion" && fact.first == "Profile") ||
                   ((key == "through" || key == "workers") && fact.first == "Target");
        });
    }
    return facts;
}

}  // namespace aceline::bench
