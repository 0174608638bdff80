#include "app/load/results.h"

#include <algorithm>

namespace aceline::load {

leg_totals& leg_totals::operator+=(const leg_totals& more) {
    received += more.received;
    reported += more.reported;
    retransmissions += more.retransmissions;
    reported_not_ect_bytes += more.reported_not_ect_bytes;
    std::ranges::transform(by_mode, more.by_mode, by_mode.begin(), std::plus{});
    for (const auto& [name, count] : more.fallbacks) {
        fallbacks[name] += count;
    }
    return *this;
}

void leg_totals::add(const tcp::leg_report& leg) {
    received += leg.received;
    reported += leg.reported;
    retransmissions += leg.retransmissions;
    reported_not_ect_bytes += leg.reported_not_ect_bytes;
    ++by_mode.at(static_cast<size_t>(leg.feedback));
    for (const std::string_view name : leg.fallbacks) {
        ++fallbacks[name];
    }
}

results& results::operator+=(const results& more) {
    for (const auto count :
         {&results::opened, &results::established, &results::completed, &results::truncated,
          &results::corrupted, &results::bytes_written, &results::bytes_sent, &results::bytes_received,
          &results::exchanges, &results::transfers}) {
        this->*count += more.*count;
    }
    for (const auto& [reason, count] : more.broken) {
        broken[reason] += count;
    }
    connect_time += more.connect_time;
    exchange_time += more.exchange_time;
    transfer_time += more.transfer_time;
    transfer_time_sum += more.transfer_time_sum;
    longest_transfer = std::max(longest_transfer, more.longest_transfer);
    closed_totals += more.closed_totals;
    const size_t taken = std::min(more.closed.size(), most_kept - std::min(closed.size(), most_kept));
    closed.insert(closed.end(), more.closed.begin(), more.closed.begin() + static_cast<ptrdiff_t>(taken));
    return *this;
}

uint64_t results::failed() const {
    uint64_t total = truncated + corrupted;
    for (const auto& [reason, count] : broken) {
        total += count;
    }
    return total;
}

std::vector<std::string> results::failures() const {
    std::vector<std::string> found;
    const auto note = [&](uint64_t count, std::string_view what) {
        if (count != 0) {
            found.push_back(std::to_string(count) + (count == 1 ? " connection " : " connections ") +
                            std::string(what));
        }
    };
    note(corrupted, "got wrong bytes");
    note(truncated, "ended early");
    for (const auto& [reason, count] : broken) {
        note(count, "closed as " + std::string(name_of(reason)));
    }
    return found;
}

}  // namespace aceline::load
