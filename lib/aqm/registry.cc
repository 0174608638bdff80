#include "aqm/registry.h"

#include "aqm/registered.h"

namespace aceline::aqm {
namespace {

template <class Discipline>
std::unique_ptr<discipline> make(queue_context& context) {
    return std::make_unique<Discipline>(context);
}

template <class Discipline>
pooled_discipline make_pooled(queue_context& context) {
    struct pooled final : Discipline {
        using Discipline::Discipline;
        void destroy_in(block_pool& memory) override { memory.destroy(this); }
    };
    return pooled_discipline(context.lane_memory->make<pooled>(context));
}

template <class... Each>
struct types {
    static constexpr std::array table{
        discipline_type{Each::name, Each::signals, Each::default_target, Each::allows_zero_target,
                        Each::isolates_flows, Each::add_objections, make<Each>, make_pooled<Each>}...};
};

constexpr auto& registered = every_registered<types>::table;

}  // namespace

const discipline_type& type_of(algorithm which) {
    return registered[which.index()];
}

const discipline_type& algorithm_without_marks() {
    return type_of(*algorithm::named(fifo::name));
}

std::optional<algorithm> algorithm::named(std::string_view name) {
    const auto* found = std::ranges::find(registered, name, &discipline_type::name);
    return found == registered.end() ? std::nullopt : std::optional(algorithm(found - registered.begin()));
}

std::vector<std::string_view> algorithm::names() {
    std::vector<std::string_view> listed;
    listed.reserve(registered.size());
    for (const discipline_type& type : registered) {
        listed.push_back(type.name);
    }
    return listed;
}

std::string_view algorithm::name() const {
    return type_of(*this).name;
}

bool algorithm::supports(signal marks) const {
    return std::ranges::count(type_of(*this).signals, marks) != 0;
}

signal algorithm::default_signal() const {
    return type_of(*this).signals.front();
}

}  // namespace aceline::aqm
