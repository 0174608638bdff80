// Puts circuits and nodes together, and holds them to the rules that are the same for every kind of file.
#pragma once

#include "config/subscribers/line_reader.h"
#include "config/subscribers/queue_choices.h"

namespace aceline::config {

inline constexpr size_t longest_label = 4096;  // bytes of an id or a name

struct node_draft {
    subscribers::node node;  // but for its parent
    std::string parent;
    int line = 0;
};

// The part of a node that a mistake is in. Each pair is by direction.
enum class node_part : uint8_t { down, up, least_down, least_up, name, parent };
using node_complaint = std::function<void(size_t draft, node_part part, const std::string& cause)>;

// A set of indexes into a vector that grows. It holds a part of each hash, so a search seldom reads an item.
class index_set {
public:
    // The index of the item that `is_same` accepts; if there is none, `added` is entered and returned.
    template <class IsSame>
    uint32_t find_or_add(uint64_t whole_hash, uint32_t added, IsSame is_same) {
        if (2 * count_ >= places_.size()) {
            grow();
        }
        const auto hash = static_cast<uint32_t>(whole_hash >> 32);
        size_t at = hash & (places_.size() - 1);
        for (; places_[at].index != unused; at = (at + 1) & (places_.size() - 1)) {
            if (places_[at].hash == hash && is_same(places_[at].index)) {
                return places_[at].index;
            }
        }
        ++count_;
        places_[at] = {hash, added};
        return added;
    }

private:
    static constexpr uint32_t unused = UINT32_MAX;
    struct place {
        uint32_t hash = 0;
        uint32_t index = unused;
    };

    void grow();

    std::vector<place> places_;
    size_t count_ = 0;
};

// Where a member throws bad_value, the caller adds the place in its file.
class network_builder {
public:
    network_builder(queue_chooser chooser, const profile_table& profiles)
        : queues(std::move(chooser)), profile(value::reference("profile", profiles.names())) {}

    // Comes before the circuits.
    void set_nodes(std::vector<node_draft> drafts, const node_complaint& complain);
    // The topology is wrong, and to name each circuit below it would only repeat that.
    void forgive_unknown_parents() { forgives_parents_ = true; }
    bool has_nodes() const { return !made_.nodes.empty(); }
    // Throws bad_value.
    uint32_t parent_named(std::string_view name) const;

    // Returns its index, and whether the id is new. Throws bad_value beyond the limit.
    std::pair<uint32_t, bool> add_circuit(std::string_view id, int line);
    subscribers::circuit& circuit(uint32_t index) { return made_.circuits[index]; }
    int line_of(uint32_t index) const { return circuit_lines_[index]; }
    // Throws bad_value if another circuit has it, and beyond the limit.
    void add_prefix(wire::ip_prefix prefix, uint32_t index, int line);
    bool is_full() const { return is_full_; }

    // Adds to `notes`, and leaves the builder empty.
    subscribers::network finish();

    queue_chooser queues;
    value_type<size_t> profile;
    bool saw_cake = false;
    std::vector<std::string> notes;

private:
    subscribers::network made_;
    std::map<std::string, uint32_t, std::less<>> node_named_;
    bool forgives_parents_ = false;
    bool is_full_ = false;
    index_set ids_;
    index_set prefixes_;
    std::vector<int> circuit_lines_;
    std::vector<int> prefix_lines_;
};

// These throw bad_value.
void require_label(std::string_view text);
void require_within_plan(const subscribers::circuit& plan, subscribers::direction way);
void require_below_rate(const subscribers::node& link, subscribers::direction way);
// An address or a prefix. Host bits are cleared. An IPv4-mapped address is IPv4, and has no length.
wire::ip_prefix parse_circuit_prefix(std::string_view text);

// These add the mistakes in the file to `found`, and may give up. They throw bad_value if they cannot open
// it.
void read_topology_json(const text_source& source, network_builder& into, mistakes& found);
void read_circuits_csv(const text_source& source, network_builder& into, mistakes& found);

}  // namespace aceline::config
