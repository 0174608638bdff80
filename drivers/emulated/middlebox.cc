// The ways in which middleboxes are known to harm ECN.
#include "drivers/emulated/link.h"

namespace aceline::emulated {
namespace {

bool is_refused(const middlebox& box, const frame& view) {
    const bool ect = view.ip->ecn != wire::ecn_codepoint::not_ect;
    const bool handshake = view.tcp->has(wire::tcp_flag::syn);
    return (box.drop_ae && view.tcp->has(wire::tcp_flag::ae)) || (box.drop_ect_syn && ect && handshake) ||
           (box.drop_ect_control && ect && !handshake && !view.has_data()) ||
           (box.accecn_option == option_fault::drop && view.has_accecn_option());
}

// True if it changed anything.
bool mangle(const middlebox& box, frame& view) {
    bool changed = false;
    if (box.set_ecn && view.ip->ecn != *box.set_ecn) {
        view.set_ecn(*box.set_ecn);
        changed = true;
    }
    if (box.zero_ace && !view.tcp->has(wire::tcp_flag::syn) && view.tcp->ace() != 0) {
        view.set_ace(0);
        changed = true;
    }
    if (box.accecn_option != option_fault::none && view.has_accecn_option()) {
        view.tcp->options.accecn.values = {};
        if (box.accecn_option == option_fault::strip) {
            view.tcp->options.present &= static_cast<uint8_t>(~wire::tcp_option::accecn);
        }
        view.rewrite_tcp();
        changed = true;
    }
    return changed;
}

}  // namespace

bool channel::passes_syn_fault(frame& view) {
    const wire::tcp_header& syn = *view.tcp;
    switch (settings_.middlebox.syn_with_ae) {
        case syn_fault::none:
            return true;
        case syn_fault::drop:
            return false;
        case syn_fault::reset:
            opposite_.inject(
                make_tcp_frame(reply_to(view), {.source_port = syn.destination_port,
                                                .destination_port = syn.source_port,
                                                .ack = syn.seq + 1,
                                                .flags = wire::tcp_flag::rst | wire::tcp_flag::ack}));
            return false;
        case syn_fault::mirror:
            opposite_.flags_to_mirror_[{syn.source_port, (syn.seq + 1).raw}] = syn.ace();
            break;
        case syn_fault::clear:
            break;
    }
    view.set_ace(0);
    counters_.add(link_counter::mangled);
    return true;
}

bool channel::passes_middlebox(frame& view) {
    if (view.is_syn_ack()) {
        if (const auto mirrored = flags_to_mirror_.extract({view.tcp->destination_port, view.tcp->ack.raw})) {
            view.set_ace(mirrored.mapped());
            counters_.add(link_counter::mangled);
        }
    }
    if (is_refused(settings_.middlebox, view) ||
        (view.is_syn() && view.tcp->has(wire::tcp_flag::ae) && !passes_syn_fault(view))) {
        return false;
    }
    if (mangle(settings_.middlebox, view)) {
        counters_.add(link_counter::mangled);
    }
    return true;
}

}  // namespace aceline::emulated
