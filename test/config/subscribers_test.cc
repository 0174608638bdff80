#include <fmt/core.h>
#include <gmock/gmock.h>
#include <sys/stat.h>

#include <filesystem>
#include <fstream>

#include "base/error.h"
#include "config/appliance.h"
#include "config/reader.h"
#include "subscribers/model.h"

namespace aceline::config {
namespace {

using subscribers::down, subscribers::up;
using testing::Contains, testing::HasSubstr, testing::IsEmpty, testing::Not;

const std::string two_ports = R"(
ports:
  - {name: lan, device: net_null0}
  - {name: wan, device: net_null1}
inline: {between: [lan, wan]}
profiles: {game: {congestion: prague}}
)";
const std::string from_files = "subscribers: {port: lan, circuits: c.csv, topology: n.json}\n";

const std::string csv_header =
    "Circuit ID,Circuit Name,Device ID,Parent Node,IPv4,IPv6,Download Min Mbps,Upload Min Mbps,"
    "Download Max Mbps,Upload Max Mbps,Comment,sqm\n";
const std::string clean_csv =
    csv_header +
    "7,\"Café, Nord\",1,Mast,\"198.18.4.1, 198.18.4.9\",2001:db8:4::/56,2,1,50,10,,\n"
    "7,\"Café, Nord\",2,Mast,198.18.4.2,,2,1,50,10,camera,\n"
    "8,Mill,3,Höhe,198.18.5.0/29,,0.5,0.25,7.5,1.5,,cake/fq_codel\n"
    "9,Kiosk,4,,198.18.4.4,,,,1000,2,,/none\n";
const std::string clean_json = R"({
  "Höhe": {
    "downloadBandwidthMbps": 400, "uploadBandwidthMbps": 300, "type": "Site",
    "children": {"Mast": {"downloadBandwidthMbps": 90, "uploadBandwidthMbps": 30, "downloadLeastMbps": 9}}
  }
})";
const std::string same_in_yaml = R"(
subscribers:
  port: lan
  topology:
    - {name: Mast, parent: Höhe, down: 90Mbit, up: 30Mbit, least_down: 9Mbit}
    - {name: Höhe, down: 400Mbit, up: 300Mbit}
  circuits:
    - {id: 7, name: "Café, Nord", parent: Mast, addresses: [198.18.4.1, 198.18.4.9, "2001:db8:4::/56", 198.18.4.2],
       down: 50Mbit, up: 10Mbit, guaranteed_down: 2Mbit, guaranteed_up: 1Mbit}
    - {id: 8, name: Mill, parent: Höhe, addresses: 198.18.5.3/29, down: 7.5Mbit, up: 1.5Mbit,
       guaranteed_down: 500kbit, guaranteed_up: 250kbit, aqm: fq-codel}
    - {id: 9, name: Kiosk, addresses: 198.18.4.4, down: 1Gbit, up: 2Mbit, aqm: /fifo}
)";

std::string swapped(std::string text, std::string_view from, std::string_view to) {
    EXPECT_THAT(text, HasSubstr(std::string(from)));
    for (size_t at = text.find(from); at != std::string::npos; at = text.find(from, at + to.size())) {
        text.replace(at, from.size(), to);
    }
    return text;
}

std::string in_latin1(const std::string& text) {
    std::string bytes;
    for (size_t at = 0; at < text.size(); ++at) {
        bytes += text[at] == '\xc3' ? static_cast<char>(text[++at] + 0x40) : text[at];
    }
    return bytes;
}

std::string in_utf16(const std::string& text, bool big_endian) {
    std::string bytes;
    for (const char c : in_latin1(text)) {
        bytes += big_endian ? std::string{'\0', c} : std::string{c, '\0'};
    }
    return bytes;
}

class subscriber_files : public testing::Test {
protected:
    subscriber_files() {
        folder = (std::filesystem::temp_directory_path() / "aceline-files-XXXXXX").string();
        EXPECT_NE(mkdtemp(folder.data()), nullptr);
    }
    ~subscriber_files() override { std::filesystem::remove_all(folder); }

    appliance load(const std::string& csv, const std::string& json = clean_json,
                   const std::string& yaml = two_ports + from_files) const {
        std::ofstream(folder + "/c.csv") << csv;
        std::ofstream(folder + "/n.json") << json;
        return load_yaml(yaml);
    }
    appliance load_yaml(const std::string& yaml) const {
        document file(folder + "/a.yaml", yaml);
        return read_appliance(file);
    }
    subscribers::network network_in(const std::string& csv, const std::string& json = clean_json) const {
        return *load(csv, json).pipeline.subscribers.network;
    }
    std::string refusal(const std::string& csv, const std::string& json = clean_json,
                        const std::string& yaml = two_ports + from_files) const {
        try {
            load(csv, json, yaml);
            return "";
        } catch (const input_error& wrong) {
            return swapped(wrong.what(), folder + '/', "");
        }
    }
    std::string yaml_refusal(const std::string& yaml) const { return refusal(clean_csv, clean_json, yaml); }

    std::string folder;
};

auto one_mistake(const std::string& start) {
    return testing::AllOf(testing::StartsWith(start), Not(HasSubstr("\n")));
}

TEST_F(subscriber_files, rows_and_nodes_reach_the_model) {
    const appliance read = load(clean_csv);
    const subscribers::network& all = *read.pipeline.subscribers.network;
    ASSERT_EQ(all.circuits.size(), 3U);
    EXPECT_EQ(all.circuits[0], (subscribers::circuit{.id = "7",
                                                     .name = "Café, Nord",
                                                     .guaranteed = {megabits(2), megabits(1)},
                                                     .greatest = {megabits(50), megabits(10)},
                                                     .parent = 1}));
    EXPECT_EQ(all.circuits[1].greatest[up], bit_rate{1'500'000});
    EXPECT_EQ(all.circuits[1].queue[down].aqm, 1 + aqm::algorithm::named("fq-codel")->index());
    EXPECT_EQ(all.circuits[2].queue[down], subscribers::queue_choice{});
    EXPECT_EQ(all.circuits[2].queue[up].aqm, 1 + aqm::algorithm::named("fifo")->index());
    ASSERT_EQ(all.prefixes.size(), 6U);
    EXPECT_EQ(all.prefixes[3], (subscribers::circuit_prefix{*wire::parse_ip_prefix("198.18.4.2/32"), 0}));
    EXPECT_EQ(all.nodes.at(1),
              (subscribers::node{"Mast", 0, {megabits(90), megabits(30)}, {megabits(9), {}}}));
    EXPECT_THAT(warnings_about(read), testing::ElementsAre("circuits that ask for `cake` get fq-codel"));
}

TEST_F(subscriber_files, yaml_lists_and_printed_settings_say_the_same_as_the_files) {
    const appliance wanted = load(clean_csv);
    for (const std::string& block : {same_in_yaml, from_files}) {
        document file(folder + "/a.yaml", two_ports + block);
        EXPECT_EQ(read_appliance(file), wanted);
        document printed("elsewhere/a.yaml", to_yaml(file.keys()));
        EXPECT_EQ(read_appliance(printed), wanted);
    }
}

TEST_F(subscriber_files, every_way_of_saving_the_table_reads_the_same) {
    const auto with_delimiter = [](const char* delimiter) {
        return swapped(swapped(clean_csv, ",", delimiter), "é" + std::string(delimiter), "é,");
    };
    std::string european = with_delimiter(";");
    for (const char* number : {"0.5;", "0.25;", "7.5;", "1.5;"}) {
        european = swapped(european, number, swapped(number, ".", ","));
    }
    const std::string crlf = swapped(clean_csv, "\n", "\r\n");
    const std::string forms[] = {
        "\ufeff" + crlf,
        swapped(clean_csv, "\n", "\r"),
        "\xff\xfe" + in_utf16(swapped(with_delimiter("\t"), "\n", "\r\n"), false),
        in_utf16(clean_csv, true),
        in_latin1(crlf) + '\x1a',
        "sep=;\n" + european,
        swapped(european, "1000", "1.000,0"),
        swapped(european, "7,5", "7,500"),
        swapped(clean_csv, "1000", "\"1,000.00\""),
        swapped(clean_csv, "1000", "1\u00a0000"),
        swapped(clean_csv, "1000", "1E+03"),
        swapped(clean_csv, "1000", "1 Gbit/s"),
        swapped(clean_csv, "Circuit ID,Circuit Name", " circuit_id , CIRCUIT NAME"),
        "Customers, by \"plan\n,,,\n\n# Circuit ID,IPv4\n" + clean_csv + ",,,,,,,,,,,\n\n \n",
        swapped(clean_csv, "\n8,", "\n\n#6,\"gone\n\"# a note, quoted\",,,\n\ufeff" + csv_header + "8,"),
        swapped(clean_csv, "camera", "\"two\n#lines, \"\"quoted\"\"\""),
        swapped(clean_csv, "camera", "12\" dish"),
        swapped(swapped(clean_csv, ",,\n", "\n"), "camera,\n", "camera,,,\n"),
        swapped(clean_csv, ",Mast,", ", Mast\u00a0 ,"),
        swapped(clean_csv, "\"Café, Nord\",2,Mast,198.18.4.2,,2,1,50,10",
                ",2,,::ffff:198.18.4.2 198.18.4.1,,,,,"),
        swapped(swapped(clean_csv, "cake/", "CAKE diffserv4 / "), "Kiosk,4,", "Kiosk,4,none"),
        clean_csv.substr(0, clean_csv.size() - 1),
    };
    const subscribers::network wanted = network_in(clean_csv);
    for (const std::string& form : forms) {
        ASSERT_EQ(refusal(form), "") << form;
        EXPECT_EQ(network_in(form), wanted) << form;
    }
}

TEST_F(subscriber_files, lines_and_characters_may_straddle_the_blocks_that_are_read) {
    std::string rows = "Circuit ID,Circuit Name,IPv4,Download Max Mbps,Upload Max Mbps\r\n";
    for (int i = 0; i < 4000; ++i) {
        rows += fmt::format("{},é{},198.18.{}.{},5,1\r\n", i, i, i / 256, i % 256);
    }
    const subscribers::network wanted = network_in(rows);
    ASSERT_EQ(wanted.circuits.size(), 4000U);
    EXPECT_EQ(network_in(in_utf16(rows, false)), wanted);
    EXPECT_THAT(refusal(rows + "x,,198.18.0.0,5,1\r\n"), one_mistake("c.csv:4002: column 3 (IPv4)"));
}

TEST_F(subscriber_files, another_code_page_can_be_named) {
    const std::string yaml = two_ports + swapped(from_files, "}", ", code_page: windows-1251}");
    const std::string rows = csv_header + "1,\xc4\xee\xec,1,,198.18.0.1,,,,5,1,,\n";
    EXPECT_EQ(load(rows, clean_json, yaml).pipeline.subscribers.network->circuits[0].name, "Дом");
    EXPECT_EQ(network_in(swapped(rows, "\xc4\xee\xec", "a\x81\x80")).circuits[0].name, "a\ufffd€");
    EXPECT_THAT(yaml_refusal(swapped(yaml, "windows-1251", "utf-16")), HasSubstr("is not a code page"));
}

TEST_F(subscriber_files, a_mistake_in_the_table_is_named_with_its_line_and_column) {
    const std::array<std::string, 3> cases[] = {
        {"198.18.4.4", "198.18.4.9",
         "c.csv:5: column 5 (IPv4): 198.18.4.9/32 is in two circuits: '9' here, and '7' on line 2"},
        {"198.18.4.4", "198.18.5.5/29", "c.csv:5: column 5 (IPv4): 198.18.5.0/29 is in two circuits"},
        {"198.18.4.4", "198.18.4", "c.csv:5: column 5 (IPv4): '198.18.4' is not an address"},
        {"2,Mast", "2,mast",
         "c.csv:3: column 4 (Parent Node): no node is named 'mast'; did you mean 'Mast'?"},
        {"2,Mast", "2,Höhe", "c.csv:3: column 4 (Parent Node): circuit '7' has two parents"},
        {"50,10,camera", "60,10,camera",
         "c.csv:3: column 9 (Download Max Mbps): circuit '7' has two plans: this differs from 50Mbit in its "
         "first row, on line 2"},
        {"1000,2", "1000,", "c.csv:5: column 10 (Upload Max Mbps): is empty"},
        {"1000", "0", "c.csv:5: column 9 (Download Max Mbps): '0' is below the least rate"},
        {"1000", "nan", "c.csv:5: column 9 (Download Max Mbps): 'nan' is not a number"},
        {"1000", "\"1,000\"",
         "c.csv:5: column 9 (Download Max Mbps): '1,000' may have thousands or decimals"},
        {"0.25", "2.5", "c.csv:4: column 8 (Upload Min Mbps): the guaranteed rate of 2500kbit is above"},
        {"/none", "/htb", "c.csv:5: column 12 (sqm): 'htb' is not one of"},
        {"/none", ",x", "c.csv:5: column 13: the header has only 12 columns"},
        {"9,Kiosk", ",Kiosk", "c.csv:5: column 1 (Circuit ID): is empty"},
        {"Kiosk", "\"Kiosk", "c.csv:5: column 2 (Circuit Name): a quote is not closed"},
        {"Nord\",1", "Nord,1", "c.csv:2: column "},
        {"Comment", "ipv4", "c.csv:1: column 11 (ipv4): column 5 has this name too"},
        {"Upload Max", "Upload Most", "c.csv:1: the header has no column 'Upload Max Mbps'"},
        {"Mill", std::string("M\0", 2), "c.csv:4: holds a zero byte"},
        {"Circuit ID", "PK\3\4", "c.csv:1: is a workbook"},
    };
    for (const auto& [from, to, expected] : cases) {
        EXPECT_THAT(refusal(swapped(clean_csv, from, to)), testing::StartsWith(expected));
    }
}

TEST_F(subscriber_files, a_file_that_is_cut_within_a_line_never_passes_in_silence) {
    for (size_t size = 0; size < clean_csv.size(); ++size) {
        const std::string cut = clean_csv.substr(0, size);
        if (cut.ends_with('\n') || !refusal(cut).empty()) {
            continue;
        }
        // All columns are there, so at most a part of the last is missing.
        const std::string_view rest = std::string_view(clean_csv).substr(size);
        EXPECT_THAT(std::string(rest.substr(0, rest.find('\n'))), Not(HasSubstr(","))) << cut;
        EXPECT_THAT(warnings_about(load(cut)), Contains(HasSubstr("without a line break"))) << cut;
    }
    const std::string in_a_rate = clean_csv.substr(0, clean_csv.find(",1.5,") + 2);
    EXPECT_THAT(refusal(in_a_rate), one_mistake("c.csv:4: column 10 (Upload Max Mbps): the file is cut off"));
    EXPECT_THAT(refusal(in_a_rate + '\n'), HasSubstr("the file is cut off"));
    EXPECT_THAT(refusal(in_utf16(clean_csv, false) + 'x'), HasSubstr("cut off"));
    for (size_t size = 0; size < clean_json.size(); ++size) {
        EXPECT_THAT(refusal(clean_csv, clean_json.substr(0, size)),
                    testing::MatchesRegex("n.json:[1-6]: column [0-9]+: the file is cut off[^\n]*"));
    }
}

TEST_F(subscriber_files, the_topology_may_have_other_keys_and_any_encoding) {
    const std::string forms[] = {
        "\xff\xfe" + in_utf16(swapped(clean_json, "\n", "\r\n"), false),
        in_latin1(clean_json),
        "// exported\n" + swapped(clean_json, "\"Mast\"", "\" Mast \""),
        swapped(clean_json, "\"Höhe\": {",
                R"("version": 2, "meta": {"by": {"children": 1}}, "tags": [{}], "Höhe": {)"),
        swapped(clean_json, "\": 9}", R"(": "9", "children": [], "gps": {"uploadBandwidthMbps": 1}})"),
    };
    const subscribers::network wanted = network_in(clean_csv);
    for (const std::string& form : forms) {
        EXPECT_EQ(network_in(clean_csv, form), wanted) << form;
    }
    EXPECT_EQ(
        network_in(clean_csv, swapped(clean_json, "\"type\": \"Site\"", "\"virtual\": true")).nodes[0].rate,
        subscribers::rate_pair{});
}

TEST_F(subscriber_files, a_mistake_in_the_topology_is_named_with_its_line_and_column) {
    const std::array<std::string, 3> cases[] = {
        {"\"Mast\"", "\"Höhe\"", "n.json:4: column 18: the node 'Höhe' is on line 2 too"},
        {": 300", ": -3", "n.json:3: column 35 (uploadBandwidthMbps): '-3' is not a number"},
        {"\"uploadBandwidthMbps\": 300", "\"uploadMbps\": 300", "n.json:2: column 3: 'Höhe' has no upload"},
        {"\": 9}", "\": 91}", "n.json:4: column 83: is above the node's greatest rate, 90Mbit"},
        {"\"Site\",", "\"Site\"", "n.json:4: column 14: not valid JSON"},
        {"\"children\": {", "\"children\": [1], \"x\": {", "n.json:4: column 5: expected an object"},
    };
    for (const auto& [from, to, expected] : cases) {
        EXPECT_THAT(refusal(clean_csv, swapped(clean_json, from, to)), one_mistake(expected));
    }
}

TEST_F(subscriber_files, limits_are_stated) {
    const auto nested = [](uint32_t depth) {
        std::string text = "{}";
        for (uint32_t level = 0; level < depth; ++level) {
            text = fmt::format(R"({{"n{}": {{"children": {}}}}})", level, text);
        }
        return text;
    };
    EXPECT_EQ(network_in(csv_header, nested(subscribers::most_depth)).nodes.size(), subscribers::most_depth);
    for (const uint32_t depth : {subscribers::most_depth + 1, 1000U}) {
        EXPECT_THAT(refusal(csv_header, nested(depth)), HasSubstr("nodes may nest 16 deep"));
    }
    EXPECT_THAT(refusal(csv_header + std::string(2 << 20, 'x')), one_mistake("c.csv:2: the line is longer"));
    std::string wrong_rows = csv_header;
    for (int i = 0; i < 500; ++i) {
        wrong_rows += ",x,,,,,,,,,,\n";
    }
    EXPECT_THAT(refusal(wrong_rows), testing::EndsWith("c.csv:101: column 1 (Circuit ID): is empty\n"
                                                       "c.csv: the rest is not checked"));
    std::filesystem::resize_file(folder + "/c.csv", (size_t{1} << 30) + 1);
    EXPECT_THAT([&] { load_yaml(two_ports + from_files); },
                testing::ThrowsMessage<input_error>(HasSubstr("larger than the limit of 1024 MiB")));
    ASSERT_EQ(mkfifo((folder + "/pipe").c_str(), 0600), 0);
    EXPECT_THAT(yaml_refusal(two_ports + swapped(from_files, "c.csv", "pipe")),
                one_mistake("a.yaml:7: subscribers.circuits: pipe is not a regular file"));
}

TEST_F(subscriber_files, lists_in_the_yaml_may_be_long) {
    std::string circuits = two_ports + "subscribers:\n  port: lan\n  circuits:\n";
    std::string rules;
    for (int i = 0; i < 1100; ++i) {
        const std::string address = fmt::format("198.18.{}.{}", i / 256, i % 256);
        circuits += fmt::format("    - {{id: {}, addresses: {}, down: 5Mbit, up: 1Mbit}}\n", i, address);
        rules += fmt::format("{{prefix: {}, rate: 5Mbit}},", address);
    }
    EXPECT_EQ(load_yaml(circuits).pipeline.subscribers.network->circuits.size(), 1100U);
    const std::string listed =
        swapped(two_ports, "net_null0", "net_null0, egress: {subscribers: [" + rules + "]}");
    EXPECT_EQ(load_yaml(listed).pipeline.ports[0].egress.subscribers.size(), 1100U);
}

TEST_F(subscriber_files, a_mistake_in_the_yaml_is_named_with_its_key) {
    const std::array<std::string, 3> cases[] = {
        {"name: Höhe,", "name: Höhe, parent: Mast,",
         "a.yaml:12: subscribers.topology[1].parent: makes a loop"},
        {"Mast, parent: Höhe", "Mast, parent: Tal",
         "a.yaml:11: subscribers.topology[0].parent: no node is named"},
        {"id: 9", "id: 8", "a.yaml:18: subscribers.circuits[2].id: the circuit on line 16 has this id too"},
        {"198.18.4.4", "198.18.4.1", "a.yaml:18: subscribers.circuits[2].addresses: 198.18.4.1/32 is in two"},
        {"down: 1Gbit, ", "", "a.yaml:18: subscribers.circuits[2].down: is missing"},
        {"/fifo", "fifo, signal: l4s",
         "a.yaml:18: subscribers.circuits[2].signal: fifo with signal l4s does not"},
        {"aqm: /fifo", "signal: sce, profile: game",
         "a.yaml:18: subscribers.circuits[2].profile: an L4S profile"},
        {"net_null1", "net_null1, egress: {subscribers: {prefix: 198.18.0.0/24, rate: 1Mbit}}",
         "a.yaml:4: ports[1].egress.subscribers: cannot be used beside the `subscribers` block"},
    };
    for (const auto& [from, to, expected] : cases) {
        EXPECT_THAT(yaml_refusal(swapped(two_ports + same_in_yaml, from, to)), one_mistake(expected));
    }
}

TEST_F(subscriber_files, a_queue_of_its_own_keeps_the_signal_of_the_port_where_it_can) {
    const std::string yaml =
        swapped(two_ports, "net_null0", "net_null0, egress: {signal: l4s, target: 9ms}") + from_files;
    const std::string rows =
        "Circuit ID,IPv4,Download Max Mbps,Upload Max Mbps,sqm,ECN Signal,TCP Profile\n"
        "1,198.18.0.1,5,1,cake,,Game\n2,198.18.0.2,5,1,none/dualpi2,,\n3,198.18.0.3,5,1,,sce/,\n";
    const pipeline::settings read = load(rows, "{}", yaml).pipeline;
    const auto signals_of = [&](size_t index) {
        const auto& queue = read.subscribers.network->circuits[index].queue;
        return std::pair<int, int>(queue[down].signal, queue[up].signal);
    };
    const auto own = [](aqm::signal marks) { return 1 + static_cast<int>(marks); };
    EXPECT_EQ(signals_of(0), std::pair(0, 0));
    EXPECT_EQ(signals_of(1), std::pair(own(aqm::signal::ce), own(aqm::signal::l4s)));
    EXPECT_EQ(signals_of(2), std::pair(own(aqm::signal::sce), 0));
    const uint16_t profile = read.subscribers.network->circuits[0].profile;
    EXPECT_EQ(read.services.circuit_profiles.at(profile - 1).cc.congestion.name(), "prague");
    EXPECT_THAT(
        refusal(rows, "{}", swapped(yaml, "net_null1", "net_null1, egress: {ecn: false}")),
        one_mistake("c.csv:3: column 5 (sqm): dualpi2 with signal l4s does not fit port 'wan': egress.ecn"));
}

TEST_F(subscriber_files, a_forgotten_subscriber_match_is_warned_of) {
    const std::string list = ", egress: {subscribers: {prefix: 198.18.0.0/25, rate: 1Mbit}}";
    const auto warnings = [&](const std::string& yaml) { return warnings_about(load_yaml(yaml)); };
    const auto about_wan =
        testing::ElementsAre(testing::ContainsRegex("port 'wan'.*subscriber_match: source"));
    const std::string download = swapped(two_ports, "net_null0", "net_null0" + list);
    const std::string both = swapped(download, "net_null1", "net_null1" + list);
    EXPECT_THAT(warnings(download), IsEmpty());
    EXPECT_THAT(warnings(both), about_wan);
    EXPECT_THAT(warnings(swapped(both, "wan", "b")), Not(IsEmpty()));
    EXPECT_THAT(
        warnings(swapped(both, "net_null1, egress: {", "net_null1, egress: {subscriber_match: source, ")),
        IsEmpty());
    const std::string routed =
        swapped(swapped(both, "net_null0", "net_null0, addresses: 198.18.0.1/24"),
                "inline: {between: [lan, wan]}", "services: {listen: '198.18.0.1:9', terminate: discard}");
    EXPECT_THAT(warnings(routed), about_wan);
}

}  // namespace
}  // namespace aceline::config
