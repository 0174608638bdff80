#include "runtime/upgrade/stand_in.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "runtime/poll_loop.h"

namespace aceline::runtime {
namespace {

// Frames in a shaped port's queue are not stored. A queue that its AQM controls empties within this.
constexpr duration most_time_to_empty_queues = 20ms;

// The listeners and their clients are the new program's, which may want to close them or bind their
// addresses.
void close_stream_sockets(int except) {
    for (const int number : open_descriptors()) {
        int type = 0;
        socklen_t size = sizeof type;
        if (number != except && getsockopt(number, SOL_SOCKET, SO_TYPE, &type, &size) == 0 &&
            (type == SOCK_STREAM || type == SOCK_SEQPACKET)) {
            close(number);
        }
    }
}

// A tap device announces frames with a signal, which would kill a program that has no handler yet.
void redirect_signals(pid_t stand_in) {
    for (const int number : open_descriptors()) {
        if (fcntl(number, F_GETOWN) == getpid()) {
            fcntl(number, F_SETOWN, stand_in);
        }
    }
}

// The new program has discarded its copies of the frames that wait in our rings. A second round takes those
// that one worker has handed to another that had already finished.
void empty_receive_rings(worker_threads& threads) {
    constexpr int most_polls = 32;  // twice the default ring; frames may never stop arriving
    for (int round = 0; round < 2; ++round) {
        threads.on_each([](pipeline::worker& worker) {
            for (int polls = 0; polls < most_polls && worker.poll(read_clock()) != 0; ++polls) {
            }
        });
    }
}

// The new worker restores each chunk as it is written, on the CPU that this one has had.
void allow_more_cpus(const cpu_set_t& spare) {
    cpu_set_t allowed{};
    sched_getaffinity(0, sizeof allowed, &allowed);
    CPU_OR(&allowed, &allowed, &spare);
    sched_setaffinity(0, sizeof allowed, &allowed);
}

// Only this thread has survived the fork. So the stand-in runs no job from a mailbox, and does not log.
[[noreturn]] void serve_as_stand_in(departing_appliance& leaving, int channel) noexcept {
    std::atomic<bool> released = false;
    std::future<void> polling = std::async(std::launch::async, [&] {
        leaving.threads.on_each([&](pipeline::worker& worker) {
            worker.set_tap(nullptr);
            if (worker.place().index == 0) {
                leaving.record.fork_pause = read_clock() - leaving.record.stopped_at;
            }
            poll_loop(leaving.threads.clock(), worker,
                      [&](instant, size_t) { return !released.load(std::memory_order_relaxed); });
        });
    });
    close_stream_sockets(channel);
    char word = 0;
    if (recv(channel, &word, 1, 0) != 1) {
        _exit(EXIT_FAILURE);
    }
    released = true;
    polling.get();
    empty_receive_rings(leaving.threads);
    leaving.record.stopped_at = read_clock();
    send(channel, &word, 1, MSG_NOSIGNAL);
    freeze_appliance(leaving);
    _exit(EXIT_SUCCESS);
}

}  // namespace

void freeze_appliance(departing_appliance& leaving) noexcept try {
    std::mutex writing;
    const service::snapshot_sink sink = [&](wire::bytes chunk) {
        const std::lock_guard lock(writing);
        if (!control::write_all(leaving.snapshot, {reinterpret_cast<const char*>(chunk.data()), chunk.size()})
                 .empty()) {
            throw std::runtime_error("cannot write the snapshot: " + control::last_error());
        }
    };
    leaving.record.totals.add_nics(leaving.hardware.ports());
    service::chunk_writer out(sink);
    out.add(service::stored::appliance, [&](archive& ar) { leaving.record.persist(ar); });
    out.flush();

    leaving.threads.on_each([&](pipeline::worker& worker) {
        const instant deadline = read_clock() + most_time_to_empty_queues;
        while (!worker.send_queued(read_clock()) && read_clock() < deadline) {
            std::this_thread::sleep_for(real_clock::shortest_sleep);
        }
        allow_more_cpus(leaving.spare_cpus);
        worker.freeze(sink);
    });
    pipeline::write_end(sink);
    leaving.flow_log.write_buffered();
    leaving.subscribers.write_totals(leaving.threads);
} catch (const std::exception& error) {
    dprintf(STDERR_FILENO, "aceline: cannot freeze the flows: %s\n", error.what());
}

bool start_stand_in(departing_appliance& leaving, handoff& next) {
#ifdef __SANITIZE_THREAD__
    constexpr bool may_start_threads_after_fork = false;
#else
    constexpr bool may_start_threads_after_fork = true;
#endif
    std::array<int, 2> ends{};
    if (!may_start_threads_after_fork || !leaving.hardware.survives_fork() ||
        socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends.data()) != 0) {
        return false;
    }
    const pid_t child = fork();
    if (child == 0) {
        serve_as_stand_in(leaving, ends[1]);
    }
    close(ends[1]);
    if (child < 0) {
        close(ends[0]);
        return false;
    }
    redirect_signals(child);
    next.stand_in = child;
    next.stand_in_channel = ends[0];
    return true;
}

}  // namespace aceline::runtime
