#!/usr/bin/python3
"""Breaks one rule at a time in the sources, and checks that the test named for it then fails.

Each source file is put back afterwards. It rebuilds once for each rule, so scripts/test runs only --check.
"""
import argparse
import pathlib
import subprocess
import sys

sys.dont_write_bytecode = True
from check_table import existing_tests  # noqa: E402

ROOT = pathlib.Path(__file__).resolve().parents[2]
PROGRAM = "test/conformance/conformance_test"

# The test that must fail, the file in lib/, and what is replaced with what.
BREAKS = [
    ("syn_fallback.tries_accecn_twice_then_clears_the_flags", "ecn/negotiation.cc",
     "timeouts_before_fallback = 2", "timeouts_before_fallback = 1"),
    ("syn_fallback.tries_accecn_without_ect_before_clearing_the_flags", "ecn/negotiation.cc",
     " + (syn_was_ect() ? 1 : 0)", ""),
    ("syn_fallback.cache_gives_up_only_after_repeated_failure_and_expires", "ecn/host_cache.cc",
     "now - failed < blockage_lifetime", "now - failed < 1000 * blockage_lifetime"),
    ("mixed_handshake.classic_and_accecn_syns_draw_a_reset", "ecn/negotiation.cc",
     "saw_classic_syn_ && saw_accecn_syn_", "saw_classic_syn_ && !saw_accecn_syn_"),
    ("mixed_handshake.syn_ack_reports_the_latest_syn", "ecn/negotiation.cc",
     "latest_syn_mark_ = mark;", "latest_syn_mark_ = decided_ ? latest_syn_mark_ : mark;"),
    ("mixed_handshake.server_that_saw_a_plain_syn_keeps_accecn_without_ect", "ecn/negotiation.cc",
     "(requested == mode::off || gave_up())", "gave_up()"),
    ("third_ack.repeated_syn_ack_is_answered_alike_and_counted_once", "ecn/negotiation.cc",
     "saw_marked_syn_ack_ = true;", ""),
    ("third_ack.zero_stops_ect_and_the_response_but_not_feedback", "ecn/accecn_sender.cc",
     "if (ace == 0)", "if (false)"),
    ("third_ack.table_3_reports_the_mark_on_the_syn_ack", "ecn/accecn_receiver.cc",
     "header.set_ace(handshake_ace_);", ""),
    ("mangling.invalid_transitions_stop_ect_only", "ecn/negotiation.cc",
     "fallback::ecn_mangled", "fallback::syn_cached"),
    ("mangling.continuous_ce_stops_ect_and_the_response", "ecn/accecn_sender.cc",
     "if (path.fell_back(fallback::continuous_ce))", "if (false)"),
    ("ack_rules.first_ce_after_another_mark_is_acknowledged_at_once", "ecn/encoder.cc",
     "return change_triggered ||", "return (change_triggered && false) ||"),
    ("ack_rules.three_marks_on_acks_draw_an_ack_of_acks", "ecn/encoder.cc",
     ": marks_per_ack_of_acks", ": marks_per_ack_with_data"),
    ("ack_rules.ack_of_acks_has_no_sack_blocks", "ecn/encoder.cc", "header.options.sack_count = 0;", ""),
    ("decoding.superseded_acks_are_ignored", "ecn/decoder.cc", "if (facts.old || ", "if ("),
    ("decoding.an_older_timestamp_supersedes_an_ack_that_has_nothing_new", "ecn/decoder.cc",
     " || (facts.timestamp_step < 0 && !facts.advances)", ""),
    ("decoding.missing_acks_are_assumed_to_hide_a_wrap_where_marks_make_it_likely", "ecn/decoder.cc",
     "wraps != 0 && ", "wraps > 1000 && "),
    ("option_decoding.ce_bytes_without_ce_packets_stop_ect", "ecn/accecn_sender.cc",
     "fall_back(with, path, fallback::ace_inconsistent);", "fall_back(with, path, fallback::syn_cached);"),
    ("option_path.zeroed_option_is_ignored_and_ace_read_conservatively", "ecn/decoder.cc",
     "option.get(accecn_field::ect1) == 0U", "false"),
    ("option_path.lost_first_data_is_sent_again_without_it", "ecn/option_path.cc",
     "return untested() && withdraw_after(1);", "return false;"),
    ("option_path.first_data_that_was_only_delayed_costs_no_fall_back", "ecn/loss_suspicion.cc",
     "return echoes_earlier ?", "return !echoes_earlier ?"),
    ("option_space.third_sack_block_gives_way_but_not_the_second", "ecn/encoder.cc",
     "protected_sack_blocks = 2", "protected_sack_blocks = 3"),
    ("option_space.unchanged_fields_are_cut_and_changed_ones_never", "ecn/encoder.cc",
     "fields_to_cover(changed_, order1);", "0;"),
    ("ecn_plus_plus.pure_acks_are_not_ect_without_sack", "ecn/negotiation.cc",
     "on_established(agreed_, we_permit_sack_ && peer_permits_sack_)", "on_established(agreed_, true)"),
    ("ecn_plus_plus.acks_without_sack_blocks_start_no_recovery", "tcp/send/acknowledgment.cc",
     "facts.bare_duplicate && !ctx.uses_sack()", "facts.bare_duplicate"),
    ("ecn_plus_plus.initial_window_is_one_if_the_syn_was_or_may_have_been_marked", "ecn/feedback.cc",
     "finish_handshake(with, negotiation_.syn_was_ect())", "finish_handshake(with, false)"),
    ("ecn_plus_plus.syn_strategies", "ecn/host_cache.cc",
     "has_accecn = with_accecn", "has_accecn = !with_accecn"),
    ("ecn_plus_plus.resets_do_not_tell_closed_ports_apart", "ecn/path_state.cc",
     "return ect_on_resets_;", "return true;"),
]


def build_and_test(build, test):
    """True if the test passes."""
    subprocess.run(["ninja", "-C", build, PROGRAM], check=True, stdout=subprocess.DEVNULL)
    run = subprocess.run([f"{build}/{PROGRAM}", f"--gtest_filter={test}"], capture_output=True)
    return run.returncode == 0


def stale_entries():
    """A filter that matches no test passes, so the test must exist as well as the text."""
    tests = existing_tests()
    for test, name, right, _ in BREAKS:
        source = ROOT / "lib" / name
        if not source.exists() or source.read_text().count(right) != 1:
            yield f"{source} does not have this exactly once: {right}"
        if test not in tests:
            yield f"there is no test {test}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("build", nargs="?", default=str(ROOT / "build"), help="the build directory")
    parser.add_argument("--check", action="store_true", help="only check that every entry still applies")
    arguments = parser.parse_args()
    if stale := list(stale_entries()):
        sys.exit("\n".join(stale))
    if arguments.check:
        return 0
    build = arguments.build
    if not build_and_test(build, "*"):
        sys.exit("the tests fail before anything is broken")
    missed = 0
    for test, name, right, wrong in BREAKS:
        source = ROOT / "lib" / name
        original = source.read_text()
        try:
            source.write_text(original.replace(right, wrong))
            passed = build_and_test(build, test)
        finally:
            source.write_text(original)
        missed += passed
        print("MISSED" if passed else "caught", test, flush=True)
    print(f"{len(BREAKS) - missed} of {len(BREAKS)} caught")
    return 0 if build_and_test(build, "*") and missed == 0 else 1


if __name__ == "__main__":
    sys.exit(main())
