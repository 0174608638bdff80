// What `replay --expect` asks of a run.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <optional>
#include <string>

#include "drivers/pcap/capture_file.h"
#include "drivers/pcap/capture_reader.h"

namespace aceline::replay {

// A comparison with one value of the JSON results: "flows=1", "ports.lan.replay.frames_out>=20".
class expectation {
public:
    // Throws input_error if it has no such form.
    explicit expectation(std::string text);

    const std::string& name() const { return name_; }
    bool is_equality() const { return relation_ == "="; }
    // In words, unless it holds. Throws input_error if no results could have that name.
    std::optional<std::string> failure_in(const nlohmann::ordered_json& results) const;

private:
    std::string text_;
    std::string name_;
    std::string relation_;
    std::string value_;
};

// The frames that a port is to send, from an earlier run.
class stored_output {
public:
    // Throws input_error, as the others do, if the file cannot be read.
    explicit stored_output(std::string path);

    void compare(instant when, wire::bytes sent);
    // The first difference, in words.
    std::optional<std::string> finish();

private:
    bool read(drivers::capture_record& record);

    std::string path_;
    std::optional<drivers::capture_file> file_;
    std::optional<drivers::capture_reader> reader_;
    std::optional<std::string> difference_;
};

}  // namespace aceline::replay
