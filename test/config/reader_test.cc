#include "config/reader.h"

#include <fmt/format.h>
#include <gmock/gmock.h>

#include <cmath>

#include "base/error.h"
#include "base/random.h"

namespace aceline::config {
namespace {

using namespace std::string_literals;
using testing::HasSubstr;

template <class Value>
std::string objection_to_text(const value_type<Value>& type, std::string_view text) {
    try {
        return "taken as " + type.print(type.parse(text));
    } catch (const bad_value& wrong) {
        return wrong.what();
    }
}

// The outcome of reading a file with the keys `name` and `link: {rate, delay}`.
std::string outcome_of(const std::string& bytes) {
    try {
        document file("f", bytes);
        std::string name;
        bit_rate rate;
        duration delay{};
        file.root().read("name", name, value::text());
        const block link = file.root().child("link");
        link.read("rate", rate, value::rate());
        link.read("delay", delay, value::time());
        file.finish();
        return name + ' ' + value::rate().print(rate) + ' ' + value::time().print(delay);
    } catch (const input_error& wrong) {
        return wrong.what();
    }
}

std::string widened(std::string_view ascii, size_t width, bool big_endian) {
    std::string wide;
    for (const char c : ascii) {
        wide += big_endian ? std::string(width - 1, '\0') + c : c + std::string(width - 1, '\0');
    }
    return wide;
}

TEST(values, rates_are_read_as_people_write_them) {
    for (const char* text : {"50Mbit", "50 Mbps", "0.05gbit/s", "50MBIT", "50 MBPS", "50000kbit", "50 Mb/s",
                             "5e7bit", "50\u00a0Mbit/s"}) {
        EXPECT_EQ(value::rate().parse(text), megabits(50)) << text;
    }
    EXPECT_EQ(value::rate().parse("Unlimited"), bit_rate{});
}

TEST(values, a_rate_that_could_mean_two_things_is_refused) {
    EXPECT_THAT(objection_to_text(value::rate(), "50"), HasSubstr("no unit"));
    EXPECT_THAT(objection_to_text(value::rate(), "50MB/s"), HasSubstr("bytes"));
    EXPECT_THAT(objection_to_text(value::rate(), "50 MBps"), HasSubstr("bytes"));
    EXPECT_THAT(objection_to_text(value::rate(), "50M"), HasSubstr("unknown unit"));
    EXPECT_THAT(objection_to_text(value::rate(), "1,500Mbit"), HasSubstr("comma"));
    for (const char* text : {"-5Mbit", "0Mbit", "nanMbit", "infMbit", "1e300Gbit", "", "Mbit"}) {
        EXPECT_THROW(value::rate().parse(text), bad_value) << text;
    }
}

TEST(values, durations_sizes_and_fractions_take_units) {
    for (const char* text : {"5ms", "5 MS", "0.005s", "5000us", "5000\u00b5s"}) {
        EXPECT_EQ(value::time().parse(text), 5ms) << text;
    }
    EXPECT_EQ(value::time().parse("2min"), 120s);
    EXPECT_EQ(value::time().parse("off"), 0s);
    EXPECT_NE(value::time().parse("0.1ns"), 0s);
    EXPECT_THAT(objection_to_text(value::time(), "5"), HasSubstr("no unit"));
    EXPECT_THAT(objection_to_text(value::time(1ms, 1s), "2s"), HasSubstr("from 1ms to 1s"));
    EXPECT_EQ(value::size<uint32_t>().parse("64 KiB"), 65536U);
    EXPECT_EQ(value::size<uint32_t>().parse("1.5mb"), 1'500'000U);
    EXPECT_THROW(value::size<uint32_t>().parse("4GiB"), bad_value);
    EXPECT_THROW(value::size<uint32_t>().parse("1.500"), bad_value);
    EXPECT_DOUBLE_EQ(value::fraction().parse("0.5%"), 0.005);
    EXPECT_THROW(value::fraction().parse("5"), bad_value);
}

TEST(values, integers_are_decimal_and_never_wrap) {
    EXPECT_EQ(value::integer<uint16_t>().parse("0100"), 100);
    for (const char* text : {"65536", "-1", "1.5", "1,500", "1e3", "99999999999999999999", "0x"}) {
        EXPECT_THROW(value::integer<uint16_t>().parse(text), bad_value) << text;
    }
}

TEST(values, words_take_any_case_and_the_synonyms_of_on_and_off) {
    const auto type = value::word_index({"auto", "on", "off", "fq-codel"});
    for (const char* text : {"on", "Yes", "TRUE"}) {
        EXPECT_EQ(type.parse(text), 1U);
        EXPECT_TRUE(value::boolean().parse(text));
    }
    EXPECT_EQ(type.parse("False"), 2U);
    EXPECT_EQ(type.parse("FQ_CoDel"), 3U);
    EXPECT_EQ(objection_to_text(type, "cake"), "'cake' is not one of auto, on, off or fq-codel");
}

TEST(values, what_is_printed_reads_back_the_same) {
    uint64_t amount = 1;
    for (int i = 0; i < 2000; ++i) {
        amount = fold_multiply(amount + i, 0x9e3779b97f4a7c15);
        const uint64_t round = (amount % 9'999 + 1) * static_cast<uint64_t>(std::pow(10, 3 + i % 7));
        for (const uint64_t number : {round, 1000 + amount % 1'000'000'000'000}) {
            EXPECT_EQ(value::rate().parse(value::rate().print({number})), bit_rate{number});
            EXPECT_EQ(value::time().parse(value::time().print(duration(number))), duration(number));
            EXPECT_EQ(value::size<uint64_t>().parse(value::size<uint64_t>().print(number)), number);
        }
    }
}

TEST(document, every_way_of_saving_a_file_reads_the_same) {
    const std::string plain = "name: a\nlink:\n  rate: 5Mbit\n  delay: 1ms\n";
    for (const std::string& saved :
         {plain, "\xef\xbb\xbf" + plain, "\xff\xfe" + widened(plain, 2, false),
          "\xfe\xff" + widened(plain, 2, true), widened(plain, 2, false), widened(plain, 2, true),
          "\xff\xfe\0\0"s + widened(plain, 4, false), "name: a\r\nlink:\r\n  rate: 5Mbit\r\n  delay: 1ms"s,
          "name: a\rlink:\r  rate: 5Mbit\r  delay: 1ms\r"s, "# Z\xfcrich, caf\xe9\n" + plain, plain + "\x1a",
          "---\n" + plain + "...\n", plain + "\t\n\t# note\n",
          R"({"name": "a", "link": {"rate": " 5Mbit ", "delay": "1ms"}})"s}) {
        EXPECT_EQ(outcome_of(saved), "a 5Mbit 1ms") << testing::PrintToString(saved);
    }
}

TEST(document, text_that_would_be_misread_is_refused_at_its_line) {
    EXPECT_EQ(outcome_of("\r\nname: Z\xfcrich\r\n"), "f:2: name: is not UTF-8; save the file as UTF-8");
    EXPECT_THAT(outcome_of("name: \u201ca\u201d"), HasSubstr("typographic"));
    EXPECT_THAT(outcome_of("\xff\xfe" + widened("a\n", 2, false) + "b"),
                HasSubstr("f:2: is not valid UTF-16LE"));
    EXPECT_THAT(outcome_of("\177ELF\2\1"), HasSubstr("f:1: holds a control character"));
    EXPECT_THAT(outcome_of("link:\n\u00a0\u00a0rate: 5Mbit"),
                HasSubstr("f:2: indented with a no-break space"));
    EXPECT_EQ(outcome_of("name:\u00a0a"),
              "f:1: a no-break space follows the ':'; YAML takes only a plain space");
    EXPECT_THAT(outcome_of("name: a\n---\nname: b\n"), HasSubstr("f:3: a second YAML document"));
    EXPECT_THAT(outcome_of("link:\n  rate:5Mbit\n"), HasSubstr("put a space after the ':'"));
    EXPECT_THAT(outcome_of("link:\n  rate:\n"), HasSubstr("f:2: link.rate: has no value"));
    EXPECT_THAT(outcome_of("name: [2001:db8::1]:80\n"), HasSubstr("quote an IPv6 address"));
    EXPECT_THAT(outcome_of(",\n"), HasSubstr("not valid YAML"));
}

TEST(document, all_mistakes_come_at_once_in_the_order_of_the_file) {
    EXPECT_EQ(outcome_of("nmae: a\nlink:\n  rate: 50\n\tdelay: 1ms\n  rate: 1Mbit\ndelay: 1s\n"),
              "f:1: nmae: unknown key; did you mean 'name'?\n"
              "f:3: link.rate: '50' has no unit; write 50kbit, 50Mbit or 50Gbit\n"
              "f:4: indented with a tab; YAML takes only plain spaces\n"
              "f:5: rate: duplicate key; it is first set on line 3\n"
              "f:6: delay: unknown key; expected name or link (there is link.delay)");
}

TEST(document, own_keys_win_over_merged_ones_and_earlier_merges_over_later) {
    const std::string anchors = "x-a: &a {rate: 1Mbit}\nx-b: &b {rate: 2Mbit, delay: 2ms}\nname: &n n\n";
    EXPECT_EQ(outcome_of(anchors + "link: *b"), "n 2Mbit 2ms");
    EXPECT_EQ(outcome_of(anchors + "link: {<<: [*a, *b]}"), "n 1Mbit 2ms");
    EXPECT_EQ(outcome_of(anchors + "link: {delay: 3ms, <<: *b}"), "n 2Mbit 3ms");
    EXPECT_THAT(outcome_of(anchors + "link: {<<: *n}"), HasSubstr("f:4: <<: merges only blocks"));
}

TEST(document, size_depth_and_alias_expansion_are_limited) {
    std::string doubling = "x-0: &a0 [x, x]\n";
    for (int i = 1; i < 28; ++i) {
        doubling += fmt::format("x-{0}: &a{0} [*a{1}, *a{1}]\n", i, i - 1);
    }
    EXPECT_THAT(outcome_of(doubling), HasSubstr("aliases expanded"));
    EXPECT_THAT(outcome_of("x-a: &a [*a]"), HasSubstr("inside its own anchor"));
    EXPECT_THAT(outcome_of("x-a: " + std::string(2000, '[')), HasSubstr("levels deep"));
    EXPECT_THAT([] { document::load("/dev/zero"); }, testing::ThrowsMessage<input_error>(HasSubstr("1 MiB")));
    EXPECT_THAT([] { document::load("/"); }, testing::ThrowsMessage<input_error>(HasSubstr("directory")));
}

}  // namespace
}  // namespace aceline::config
