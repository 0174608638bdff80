// What arriving ACKs report, and whether to believe it.
#include "ecn/feedback.h"

namespace aceline::ecn {
namespace {

constexpr uint32_t marks_in_ack_of_acks = 3;
// One or two can be copies that the network made.
constexpr uint8_t bare_duplicates_to_judge = 3;

}  // namespace

// RFC 9768 section 3.2.2.2 allows this test. Skipping a real count costs little: the next ACK repeats it.
bool feedback::is_repeated_handshake_ack(const wire::tcp_header& header, const ack_facts& facts) const {
    if ((handshake_aces_ >> header.ace() & 1) == 0 || !is_bare_ack(header, facts.has_payload)) {
        return false;
    }
    const bool may_be_ack_of_acks =
        (ecn_plus_plus_ || fell_back(fallback::ecn_mangled)) && reported_.ce_packets > 1;
    return accecn_.sender.ace_step(header) > facts.delivered_segments && !may_be_ack_of_acks &&
           !accecn_.sender.shows_new_ce_bytes(header);
}

// Section 3.2.2.4. Three marks also make a zero, so where there may have been three, a later ACE that is
// not zero lifts the verdict. Without an option to consult, one deliberate CE provokes such an ACE.
bool feedback::passes_zero_test(const context& with, const wire::tcp_header& header, const ack_facts& facts) {
    if (!first_ace_tested_) {
        first_ace_tested_ = true;
        if (header.ace() != 0 || fell_back(fallback::ace_zeroed)) {
            return !fell_back(fallback::ace_zeroed);
        }
        const bool covers_enough = facts.delivered_segments >= accecn_.sender.ace_step(header);
        if (covers_enough && accecn_.sender.shows_new_ce_bytes(header)) {
            return true;
        }
        const bool provoke = covers_enough && !has_accecn_option(header) && sends_ect();
        zero_ace_may_be_real_ = covers_enough || ecn_plus_plus_;
        fall_back(with, fallback::ace_zeroed);
        accecn_.check.schedule(provoke ? 1 : 0, with.worker.random_);
    } else if (zero_ace_may_be_real_ && header.ace() != 0) {
        zero_ace_may_be_real_ = false;
        fallbacks_ &= ~bit_of(fallback::ace_zeroed);
        if (!accecn_.check.in_flight() && sends_ect()) {
            accecn_.check.schedule(with.config.feedback_check, with.worker.random_);
        }
    }
    return !fell_back(fallback::ace_zeroed);
}

// ECN++ section 3.3.3.1.
void feedback::watch_for_stripped_sack(const context& with, const wire::tcp_header& header,
                                       const ack_facts& facts) {
    if (facts.advances || header.options.sack_count != 0) {
        bare_duplicates_ = 0;
    } else if (facts.bare_duplicate && sends_ect_on_acks() &&
               accecn_.sender.ace_step(header) < marks_in_ack_of_acks) {
        bare_duplicates_ = (bare_duplicates_ + 1) & 3;
        if (bare_duplicates_ == bare_duplicates_to_judge) {
            fall_back(with, fallback::sack_stripped);
        }
    }
}

// Sections 3.2.3.2.3 and 3.2.3.2.4.
void feedback::note_option_state(const context& with) {
    if (accecn_.sender.options() == decoder::option_state::available) {
        fallbacks_ &= ~bit_of(fallback::option_absent);
    } else if (accecn_.sender.options() == decoder::option_state::zeroed) {
        fall_back(with, fallback::option_zeroed);
    }
}

void feedback::run_path_tests(const context& with, const wire::tcp_header& header, const ack_facts& facts,
                              decoded& step) {
    if (step.inconsistent) {
        // Section 3.2.3.2.5. Marks on our pure ACKs could have wrapped ACE once, but hardly twice running.
        if (saw_inconsistency_ || !sends_ect_on_acks()) {
            fall_back(with, fallback::ace_inconsistent);
        }
        saw_inconsistency_ = true;
    } else if (step.ce_packets != 0) {
        saw_inconsistency_ = false;
    }
    if (accecn_.first_rounds.running()) {
        const std::optional<fallback> found = accecn_.first_rounds.on_ack(facts, step, reported_);
        if (found && (sends_ect() || found == fallback::continuous_ce)) {
            fall_back(with, *found);
        }
    }
    if (accecn_.check.in_flight()) {
        const deliberate_mark::verdict verdict = accecn_.check.on_ack(header, facts, step);
        if (verdict == deliberate_mark::verdict::concealed) {
            fall_back(with, fallback::mark_concealed);
        } else if (verdict == deliberate_mark::verdict::fine) {
            accecn_.check.schedule(with.config.feedback_check, with.worker.random_);
        }
    }
}

news feedback::on_accecn_ack(const context& with, const wire::tcp_header& header, const ack_facts& facts) {
    if (skips_next_ack_) {
        skips_next_ack_ = false;
        return {};
    }
    // The server has our ACK if it speaks first, and our first data if its cumulative ACK moves.
    if (accecn_.path.untested() &&
        (tests_option_on_data_ || (facts.advances && header.options.sack_count == 0))) {
        accecn_.path.on_delivered();
    }
    if (accecn_.path.retesting()) {
        accecn_.path.on_retest_answer(header.options);
    }
    if (is_stateless_last_ack(header, facts) || is_repeated_handshake_ack(header, facts)) {
        accecn_.sender.note_delivery(facts);
        return {};
    }
    if (ecn_plus_plus_) {
        watch_for_stripped_sack(with, header, facts);
    }
    const bool doubted_zero = fell_back(fallback::ace_zeroed);
    if (!passes_zero_test(with, header, facts)) {
        accecn_.sender.note_delivery(facts);
        return {};
    }

    decoded skipped;
    if (doubted_zero && !has_accecn_option(header)) [[unlikely]] {
        skipped = accecn_.sender.decode_skipped_zero(facts.mss, reported_);
    }
    decoded step = accecn_.sender.decode(header, facts, reported_);
    step.ce_packets += skipped.ce_packets;
    step.ce_bytes += skipped.ce_bytes;
    if (step.superseded) {
        with.worker.events_.add(counter::superseded_acks);
        return {};
    }
    if (step.assumed_wrap) {
        with.worker.events_.add(counter::assumed_ace_wraps);
    }
    if (fell_back(fallback::option_absent)) {
        note_option_state(with);
    }
    run_path_tests(with, header, facts, step);
    if (fell_back(fallback::continuous_ce)) {
        return {};
    }
    return {.ce_packets = std::max(step.ce_packets, step.inconsistent ? 1U : 0U),
            .ce_bytes = step.ce_bytes,
            .sce_bytes = sce_ ? step.ect1_bytes : 0};
}

news feedback::on_other_ack(const context& with, const wire::tcp_header& header, const ack_facts& facts) {
    if (mode_ == mode::classic) {
        return classic_.sender.on_ack(header, facts, reported_);
    }
    const decoded step = draft_.sender.decode(header, facts, reported_);
    if (draft_.sender.supplement_zeroed()) {
        fall_back(with, fallback::option_zeroed);
    }
    with.worker.events_.add(counter::assumed_ace_wraps, step.assumed_wrap ? 1 : 0);
    return {
        .ce_packets = step.ce_packets, .ce_bytes = step.ce_bytes, .sce_bytes = sce_ ? step.ect1_bytes : 0};
}

}  // namespace aceline::ecn
