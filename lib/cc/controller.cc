#include "cc/controller.h"

#include <array>

namespace aceline::cc {
namespace {

constexpr double largest_window = 1 << 30;  // bytes: all that window scaling can offer
constexpr double rounding_margin = 0.25;    // bytes: whole segments stay whole despite rounding errors
constexpr double slow_start_pacing_gain = 2;
constexpr double unpaced_growth_limit = 8;  // L of RFC 9406 section 4.3

struct registration {
    std::string_view name;
    bool is_l4s;
    bool wants_dctcp_echo;
    bool has_abe;
    bool has_sce;
    bool is_scalable;
    double pacing_gain;
    any_control (*make)();
};

template <class... Controls>
constexpr auto register_all(std::type_identity<std::variant<Controls...>> /*list*/) {
    return std::array{registration{Controls::name, Controls::is_l4s, Controls::wants_dctcp_echo,
                                   Controls::has_abe, answers_sce<Controls>, Controls::is_scalable,
                                   Controls::pacing_gain, [] { return any_control{Controls{}}; }}...};
}

constexpr auto registered = register_all(std::type_identity<any_control>{});

}  // namespace

algorithm::algorithm() : index_(0) {}

std::optional<algorithm> algorithm::named(std::string_view name) {
    for (size_t i = 0; i < registered.size(); ++i) {
        if (registered[i].name == name) {
            return algorithm(static_cast<uint8_t>(i));
        }
    }
    return std::nullopt;
}

std::vector<std::string_view> algorithm::names() {
    std::vector<std::string_view> all(registered.size());
    std::ranges::transform(registered, all.begin(), &registration::name);
    return all;
}

std::string_view algorithm::name() const {
    return registered[index_].name;
}

bool algorithm::is_l4s() const {
    return registered[index_].is_l4s;
}

bool algorithm::wants_dctcp_echo() const {
    return registered[index_].wants_dctcp_echo;
}

std::optional<std::string> objection_to(const settings& config, bool sce) {
    const registration& about = registered[config.congestion.index()];
    const std::string name(about.name);
    if (sce && !about.has_sce) {
        return name + " cannot be used with sce" +
               (about.is_l4s ? ": it sends ECT(1), which SCE reads as a mark" : "");
    }
    if (config.abe && !about.has_abe) {
        return "abe does not apply to " + name + ", which has its own response to CE";
    }
    if (config.abe && sce) {
        return "abe and sce each set the response to CE; choose one";
    }
    return std::nullopt;
}

controller::controller(const settings& config, bool sce, uint32_t mss, uint32_t initial_segments, bool paced)
    : window_{.segments = static_cast<double>(std::max(initial_segments, 1U)),
              .restart_segments = config.initial_window,
              .sce = sce,
              .abe = config.abe},
      control_(registered[config.congestion.index()].make()),
      algorithm_(config.congestion),
      uses_hystart_(config.hystart),
      paced_(paced),
      rounds_up_(registered[config.congestion.index()].is_scalable) {
    set_mss(mss);
}

uint32_t controller::slow_start_threshold() const {
    if (window_.threshold == congestion_window::no_threshold) {
        return std::numeric_limits<uint32_t>::max();
    }
    return static_cast<uint32_t>(std::min(double{window_.threshold} * window_.mss, largest_window));
}

double controller::pacing_rate(duration smoothed_rtt, uint32_t in_flight) const {
    const double gain = window_.segments < window_.threshold / 2 ? slow_start_pacing_gain
                                                                 : registered[algorithm_.index()].pacing_gain;
    // Rounding the window up must not raise the rate.
    const double sent = static_cast<double>(in_flight) - (rounds_up_ ? window_.mss : 0);
    return gain * std::max(window_.segments * window_.mss, sent) / to_seconds(smoothed_rtt);
}

bool controller::on_ack(const ack_event& ack) {
    const bool reduced = std::visit([&](auto& control) { return respond(control, ack); }, control_);
    publish();
    return reduced;
}

template <class Control>
bool controller::respond(Control& control, const ack_event& ack) {
    control.observe(window_, ack);
    if (ack.recovering) {
        return false;
    }
    uint32_t unmarked = ack.delivered_bytes;
    if ((ack.ce_packets | ack.ce_bytes) != 0) {
        if (control.may_reduce(ack)) {
            control.on_ce(window_, ack);
            return true;
        }
        if (!Control::is_scalable) {
            return false;  // RFC 3168 section 6.1.2
        }
        unmarked -= std::min(unmarked, ack.ce_bytes);
    }
    if constexpr (answers_sce<Control>) {
        if (ack.sce_bytes != 0 && window_.sce) {
            control.on_sce(window_, window_.segments_in(ack.sce_bytes));
            unmarked -= std::min(unmarked, ack.sce_bytes);
        }
    }
    double segments = ack.window_limited ? window_.segments_in(unmarked) : 0;
    if (window_.in_slow_start()) [[unlikely]] {
        segments = slow_start(ack, segments);
    }
    if (segments > 0) {
        control.grow(window_, ack, segments);
    }
    return false;
}

// Returns the segments left over for congestion avoidance.
double controller::slow_start(const ack_event& ack, double segments) {
    double growth = paced_ ? segments : std::min(segments, unpaced_growth_limit);
    if (uses_hystart_ && window_.threshold == congestion_window::no_threshold) {
        growth *= hystart_.on_ack(window_, ack);
    }
    const double used = std::clamp(window_.threshold - window_.segments, 0.0, growth);
    window_.segments += used;
    return growth - used;
}

void controller::on_loss(instant /*now*/) {
    std::visit([&](auto& control) { control.on_loss(window_); }, control_);
    publish();
}

void controller::on_timeout(instant now, bool repeated) {
    if (!repeated) {
        on_loss(now);
    }
    std::visit([](auto& control) { control.on_timeout(); }, control_);
    window_.segments = 1;
    publish();
}

// RFC 2861 section 3: the window halves for each timeout's worth of silence.
void controller::on_restart(duration idle, duration rto) {
    std::visit([&](auto& control) { control.on_restart(idle); }, control_);
    if (idle > rto && window_.segments > window_.restart_segments) {
        window_.threshold = std::max(window_.threshold, static_cast<float>(window_.segments * 0.75));
        const double decayed = window_.segments * std::exp2(-std::floor(to_seconds(idle) / to_seconds(rto)));
        window_.segments = std::max<double>(decayed, window_.restart_segments);
        publish();
    }
}

void controller::set_mss(uint32_t mss) {
    window_.mss = static_cast<uint16_t>(mss);
    window_.segments_per_byte = 1 / static_cast<float>(mss);
    publish();
}

void controller::publish() {
    double bytes = window_.segments * window_.mss;
    if (bytes > largest_window) [[unlikely]] {
        bytes = largest_window;
        window_.segments = largest_window / window_.mss;
    }
    bytes_ = static_cast<uint32_t>(bytes + rounding_margin);
    if (rounds_up_) {
        bytes_ = (bytes_ + window_.mss - 1) / window_.mss * window_.mss;
    }
}

}  // namespace aceline::cc
