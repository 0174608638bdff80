#include "runtime/upgrade/upgrader.h"

#include <fcntl.h>
#include <spdlog/spdlog.h>
#include <sys/resource.h>
#include <systemd/sd-daemon.h>

#include "runtime/upgrade/review.h"
#include "runtime/upgrade/stand_in.h"

namespace aceline::runtime {
namespace {

uint64_t gauge_in(const control::statistics& state, std::string_view name) {
    return std::ranges::find_if(
               state.counters,
               [&](const counter_sample& sample) { return sample.group == "tcp" && sample.name == name; })
        ->value;
}

// The limit on the size of files applies to those in memory too.
void require_room_for_snapshot(const pipeline::snapshot_header& header) {
    constexpr uint64_t largest_buffer = 10'000;
    constexpr uint64_t for_statistics = 1 << 20;
    rlimit limit{};
    if (getrlimit(RLIMIT_FSIZE, &limit) == 0 &&
        limit.rlim_cur < header.memory_bytes + header.buffers * largest_buffer + for_statistics) {
        throw std::runtime_error("the snapshot may not fit the limit on the size of files (ulimit -f)");
    }
}

// Otherwise the kernel would find and clear these pages during the pause. If the estimate is too low, or this
// fails, the pause is only longer.
void reserve_room_for_snapshot(int snapshot, const pipeline::snapshot_header& header) {
    constexpr uint64_t usual_payload = 1500;
    const uint64_t expected = header.memory_bytes / 2 + header.buffers * usual_payload;
    fallocate(snapshot, FALLOC_FL_KEEP_SIZE, 0, static_cast<off_t>(expected));
}

}  // namespace

pipeline::snapshot_header upgrader::take_census() const {
    const auto settings = appliance_.settings();
    const control::statistics state = appliance_.collect_statistics();
    const auto census = std::make_shared<service::flow_census>();
    for (size_t index = 0; index < mailboxes_.size(); ++index) {
        const auto cursor = std::make_shared<uint64_t>(0);
        do {
            mailboxes_.run_on(index, [census, cursor](pipeline::worker& worker, instant) {
                *cursor = worker.count_flows(*cursor, *census);
            });
        } while (*cursor != 0);
    }
    pipeline::snapshot_header header{.key = pipeline::key_of(threads_.group()),
                                     .flows = census->flows,
                                     .split_flows = census->split_flows,
                                     .most_flows = state.flow_limit + state.flows,
                                     .buffers = gauge_in(state, "buffers_held"),
                                     .memory_bytes = gauge_in(state, "memory_bytes")};
    for (size_t i = 0; i < settings->devices.size(); ++i) {
        header.ports.push_back({settings->pipeline.ports[i].name, device_of(settings->devices[i]),
                                census->legs[static_cast<uint16_t>(i)]});
    }
    if (const auto& inline_mode = settings->pipeline.services.inline_mode) {
        for (const service::inline_side& side : inline_mode->sides) {
            header.ports[side.port].is_inline = true;
        }
    }
    return header;
}

upgrader::agreed_upgrade upgrader::agree(int client) const {
    if (threads_.reads_files()) {
        throw std::runtime_error(
            "the ports read files, and a new program would read them again from the start");
    }
    agreed_upgrade agreed{control::descriptor(make_memory_file("aceline-snapshot")),
                          control::descriptor(open("/proc/self/exe", O_RDONLY | O_CLOEXEC)), client,
                          control::descriptor(make_memory_file("aceline-subscribers"))};
    if (!agreed.own_program) {
        throw std::runtime_error("cannot open the running program, to go back to: " + control::last_error());
    }
    const pipeline::snapshot_header header = take_census();
    require_room_for_snapshot(header);
    pipeline::write_header(
        [&](wire::bytes part) {
            control::write_all(agreed.snapshot, {reinterpret_cast<const char*>(part.data()), part.size()});
        },
        header);
    ask_for_consent(start_.program, appliance_.config_file(), agreed.snapshot.get());
    reserve_room_for_snapshot(agreed.snapshot.get(), header);
    return agreed;
}

void upgrader::upgrade(int client) {
    try {
        const std::unique_lock no_other_change = appliance_.begin_upgrade();
        spdlog::info("upgrading to {}", start_.program);
        agreed_upgrade agreed = agree(client);
        std::unique_lock lock(mutex_);
        agreed_ = std::move(agreed);
        closing_.wait(lock, [this] { return closed_; });
        throw std::runtime_error("the appliance is stopping");
    } catch (const std::exception& error) {
        appliance_.count_upgrade(false);
        spdlog::error("upgrade failed: {}", error.what());
        throw;
    }
}

void upgrader::tick(control::server& commands, std::optional<control::server>& metrics) {
    const std::lock_guard lock(mutex_);
    if (!agreed_) {
        return;
    }
    sd_notifyf(0, "RELOADING=1\nMONOTONIC_USEC=%lld\nWATCHDOG=1",
               static_cast<long long>(read_clock().time_since_epoch() / 1us));
    const auto settings = appliance_.settings();
    const auto& inline_mode = settings->pipeline.services.inline_mode;
    handoff next{.program = start_.program,
                 .snapshot = agreed_->snapshot.get(),
                 .client = agreed_->client,
                 .command_listener = commands.hand_over(),
                 .socket_path = settings->control.socket,
                 .metrics_listener = metrics ? metrics->hand_over() : -1,
                 .metrics_address = settings->control.metrics ? to_string(*settings->control.metrics) : "",
                 .state_file = inline_mode ? inline_mode->state_file : "",
                 .former_program = agreed_->own_program.get(),
                 .former_config = appliance_.config_text()};
    flow_log_.stop_collecting();
    const std::unique_lock no_more_overrides = appliance_.lock_overrides();
    departing_appliance leaving{threads_,
                                hardware_,
                                flow_log_,
                                agreed_->snapshot,
                                start_.cpus,
                                {appliance_.totals_so_far()},
                                {threads_.group(), agreed_->subscriber_totals}};
    next.overrides = leaving.subscribers.overrides();
    next.subscriber_totals = agreed_->subscriber_totals.get();
    const std::unique_lock no_other_use = appliance_.lock_hardware();
    next.devices = hardware_.descriptors_to_keep();

    leaving.record.stopped_at = read_clock();
    threads_.stop();
    for (size_t index = 0; index < mailboxes_.size(); ++index) {
        leaving.record.totals.add_load(index, mailboxes_[index].load());
    }
    if (!start_stand_in(leaving, next)) {
        freeze_appliance(leaving);
        hardware_.close_ports();
    }
    exec_successor(start_, next);
}

void upgrader::close() {
    const std::lock_guard lock(mutex_);
    closed_ = true;
    closing_.notify_all();
}

}  // namespace aceline::runtime
