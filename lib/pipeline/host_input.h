// Receives the frames that are addressed to us: TCP goes to its connection or to the services, and the rest
// to the IP layer.
#pragma once

#include "pipeline/delivery.h"
#include "pipeline/fragment_input.h"

namespace aceline::pipeline {

class host_input {
public:
    host_input(const context& parts, delivery& tcp_in, fragment_input& fragments)
        : parts_(parts), delivery_(tcp_in), fragments_(fragments) {}

    // Owns the frames, at most burst_size, and takes them through every stage up to the services.
    void receive(const ingress_port& port, frame_span frames);

    // The steps of receive(), for a port that also carries other hosts' frames. Both own the frame.
    // `parsed` is delivery::next(), with its headers parsed.
    void classify(const ingress_port& port, parsed_frame& parsed);
    // A handler for delivery::run.
    parsed_frame* deliver(const ingress_port& port, tcp::table_entry* entry, parsed_frame& first,
                          uint32_t hash);
    // Shows the IP layer a frame that stays the caller's.
    void show_to_ip_layer(const ingress_port& port, const parsed_frame& parsed);
    // Returns the connection, if it believes the error.
    tcp::connection* apply(const net::tcp_error& error);
    bool has_connection(const wire::flow_key& key) const {
        return parts_.tcp.table().find(key, parts_.tcp.hash_of(key)) != nullptr;
    }

private:
    void classify_inlined(const ingress_port& port, parsed_frame& parsed);
    void on_fragment(const ingress_port& port, parsed_frame& parsed);
    void on_other(const ingress_port& port, const parsed_frame& parsed);
    void on_unmatched(const ingress_port& port, parsed_frame& arrived, uint32_t hash);

    context parts_;
    delivery& delivery_;
    fragment_input& fragments_;
};

}  // namespace aceline::pipeline
