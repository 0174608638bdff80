#include <fmt/format.h>
#include <fmt/ranges.h>

#include <nlohmann/json.hpp>

#include "app/probe/probe.h"

namespace aceline::nic {
namespace {

std::vector<std::string> names_of(uint16_t flags) {
    using namespace wire::tcp_flag;
    std::vector<std::string> names;
    for (const auto& [flag, name] : {std::pair{ae, "AE"}, {cwr, "CWR"}, {ece, "ECE"}}) {
        if ((flags & flag) != 0) {
            names.emplace_back(name);
        }
    }
    return names;
}

std::string fate_of(uint16_t altered) {
    return altered == 0 ? "keeps AE, CWR and ECE"
                        : fmt::format("alters {}", fmt::join(names_of(altered), ", "));
}

std::string row(std::string_view label, std::string_view value) {
    return fmt::format("  {:<18}{}\n", label, value);
}

std::string trials_row(unsigned trials, unsigned broken) {
    return row("trials", fmt::format("{}, of which {} lost or damaged a segment", trials, broken));
}

std::string describe(const tso_findings& tso) {
    return "TSO\n" + trials_row(tso.trials, tso.broken) + row("first segment", fate_of(tso.flags.first)) +
           row("middle segments", fate_of(tso.flags.middle)) + row("last segment", fate_of(tso.flags.last)) +
           row("IP-ECN field", tso.keeps_ip_ecn ? "kept" : "altered") +
           row("TCP options", tso.keeps_options ? "kept" : "altered") +
           row("longest chain",
               fmt::format("{} buffers, of {} allowed", tso.buffers_working, tso.buffers_tried));
}

std::string describe(const lro_findings& lro) {
    std::string heading = "LRO\n" + trials_row(lro.trials, lro.broken) +
                          row("merged frames", std::to_string(lro.merged_frames));
    if (lro.merged_frames == 0) {
        return heading;
    }
    return heading + row("IP-ECN field", lro.keeps_ip_ecn ? "kept for every segment" : "lost in merging") +
           row("AE, CWR and ECE", lro.keeps_ace ? "kept for every segment" : "lost in merging") +
           row("TCP options", lro.keeps_options ? "kept" : "lost in merging") +
           row("segment count", lro.counts_segments ? "reported" : "missing or wrong");
}

std::string describe(const transfer_findings& transfer) {
    return fmt::format("Transfer: {}\n", transfer.passed() ? "passed" : "FAILED") +
           row("connections", fmt::format("{} of {} intact", transfer.intact, transfer.connections)) +
           row("bytes", std::to_string(transfer.bytes)) +
           row("CE marks",
               fmt::format("{} received, {} reported", transfer.marks_received, transfer.marks_reported)) +
           row("super-segments", std::to_string(transfer.super_segments)) +
           row("retransmissions", std::to_string(transfer.retransmissions)) + "\n";
}

}  // namespace

std::string recommended_offload(const findings& found) {
    std::string tso = "tso: off";
    if (found.tso && found.tso->usable()) {
        tso = fmt::format("tso: on, tso_keeps_cwr: {}", found.tso->keeps_cwr());
        if (found.tso->buffers_working < found.tso->buffers_tried) {
            tso += fmt::format(", tso_max_buffers: {}", found.tso->buffers_working);
        }
    }
    return fmt::format("{{{}, {}}}", tso, found.lro.safe() ? "lro: on, lro_respects_ecn: true" : "lro: off");
}

std::string as_text(const findings& found, const std::string& device, const std::string& driver) {
    std::string circumstances;
    for (const auto& [name, value] : found.circumstances) {
        circumstances += row(name, value);
    }
    return fmt::format("{} ({})\n{}\n{}\n{}\n{}For this port, use:\n\n    offload: {}\n", device, driver,
                       circumstances, found.tso ? describe(*found.tso) : "TSO\n  not offered\n",
                       describe(found.lro), found.transfer ? describe(*found.transfer) : "",
                       recommended_offload(found));
}

std::string as_json(const findings& found, const std::string& device, const std::string& driver) {
    nlohmann::ordered_json all{{"device", device}, {"driver", driver}, {"tso", nullptr}};
    if (const auto& tso = found.tso) {
        all["tso"] = {{"trials", tso->trials},
                      {"broken_trials", tso->broken},
                      {"altered_flags",
                       {{"first", names_of(tso->flags.first)},
                        {"middle", names_of(tso->flags.middle)},
                        {"last", names_of(tso->flags.last)}}},
                      {"keeps_cwr", tso->keeps_cwr()},
                      {"keeps_ip_ecn", tso->keeps_ip_ecn},
                      {"keeps_options", tso->keeps_options},
                      {"buffers_tried", tso->buffers_tried},
                      {"buffers_working", tso->buffers_working},
                      {"usable", tso->usable()}};
    }
    const lro_findings& lro = found.lro;
    all["lro"] = {{"trials", lro.trials},
                  {"broken_trials", lro.broken},
                  {"merged_frames", lro.merged_frames},
                  {"keeps_ip_ecn", lro.keeps_ip_ecn},
                  {"keeps_ace", lro.keeps_ace},
                  {"keeps_options", lro.keeps_options},
                  {"counts_segments", lro.counts_segments},
                  {"safe", lro.safe()}};
    all["offload"] = recommended_offload(found);
    if (const auto& transfer = found.transfer) {
        all["transfer"] = {{"passed", transfer->passed()},
                           {"connections", transfer->connections},
                           {"intact", transfer->intact},
                           {"bytes", transfer->bytes},
                           {"marks_received", transfer->marks_received},
                           {"marks_reported", transfer->marks_reported},
                           {"super_segments", transfer->super_segments},
                           {"retransmissions", transfer->retransmissions}};
    }
    for (const auto& [name, value] : found.circumstances) {
        all["circumstances"][name] = value;
    }
    return all.dump(2, ' ', false, nlohmann::json::error_handler_t::replace) + "\n";
}

}  // namespace aceline::nic
