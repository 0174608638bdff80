// Makes capture files in memory, and runs the analyzer on them.
#pragma once

#include <map>
#include <set>

#include "app/analyze/analyzer.h"

namespace aceline::analyze::testing {

using octets = std::vector<uint8_t>;

inline octets operator+(octets front, const octets& back) {
    front.insert(front.end(), back.begin(), back.end());
    return front;
}

class file_builder {
public:
    explicit file_builder(bool big_endian = false) : big_endian_(big_endian) {}

    octets number(uint64_t value, size_t length) const {
        octets written(length);
        for (size_t i = 0; i < length; ++i) {
            written[big_endian_ ? length - 1 - i : i] = static_cast<uint8_t>(value >> (8 * i));
        }
        return written;
    }

    file_builder& pcap(uint32_t link = 1, bool nanoseconds = true) {
        unit_ = nanoseconds ? 1ns : 1us;
        return append(number(nanoseconds ? 0xa1b23c4d : 0xa1b2c3d4, 4) + number(2, 2) + number(4, 2) +
                      octets(8) + number(65535, 4) + number(link, 4));
    }
    file_builder& record(duration time, wire::bytes frame, size_t snap = SIZE_MAX) {
        const wire::bytes kept = frame.first(std::min(snap, frame.size()));
        for (const int64_t field : {time / 1s, time % 1s / unit_, std::ssize(kept), std::ssize(frame)}) {
            append(number(field, 4));
        }
        return append(kept);
    }

    file_builder& block(uint32_t type, octets body) {
        body.resize((body.size() + 3) / 4 * 4);
        const octets length = number(body.size() + 12, 4);
        return append(number(type, 4) + length + body + length);
    }
    file_builder& section() {
        return block(0x0a0d0d0a, number(0x1a2b3c4d, 4) + number(1, 2) + number(0, 2) + number(UINT64_MAX, 8));
    }
    octets option(uint16_t code, octets value) const {
        const octets header = number(code, 2) + number(value.size(), 2);
        value.resize((value.size() + 3) / 4 * 4);
        return header + value;
    }
    file_builder& interface(uint16_t link, const octets& options = {}) {
        return block(1, number(link, 2) + octets(6) + options);
    }
    file_builder& packet(uint32_t interface, uint64_t ticks, const octets& frame) {
        const octets length = number(frame.size(), 4);
        return block(
            6, number(interface, 4) + number(ticks >> 32, 4) + number(ticks, 4) + length + length + frame);
    }

    file_builder& append(wire::bytes more) {
        file.insert(file.end(), more.begin(), more.end());
        return *this;
    }

    octets file;

private:
    bool big_endian_;
    duration unit_ = 1ns;
};

struct outcome final : result_sink {
    void add(const connection_result& connection) override { connections.push_back(connection); }
    void finish(const capture_summary& totals) override { summary = totals; }

    // Over all connections.
    std::set<std::string> rules() const {
        std::set<std::string> names;
        for (const connection_result& connection : connections) {
            for (const finding& each : connection.findings) {
                names.emplace(each.rule.name);
            }
        }
        return names;
    }

    std::vector<connection_result> connections;
    capture_summary summary;
};

inline void audit_into(result_sink& results, const octets& file, const settings& config = {}) {
    drivers::memory_source source(file);
    drivers::capture_reader capture(source);
    analyzer auditor(config, results, {{1, 2}});
    auditor.read(capture);
    auditor.finish(capture, capture.cut_short());
}

inline outcome audit(const octets& file, const settings& config = {}) {
    outcome results;
    audit_into(results, file, config);
    return results;
}

}  // namespace aceline::analyze::testing
