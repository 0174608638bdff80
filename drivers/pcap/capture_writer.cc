#include "drivers/pcap/capture_writer.h"

#include <pcap/pcap.h>

#include <algorithm>
#include <cerrno>
#include <system_error>

#include "base/error.h"
#include "packet/pool.h"

namespace aceline::drivers {

void capture_writer::close_file::operator()(pcap_dumper* file) const {
    pcap_dump_close(file);
}

capture_writer::capture_writer(std::string path, uint32_t snap_length)
    : path_(std::move(path)), snap_length_(snap_length) {
    const std::unique_ptr<pcap_t, decltype(&pcap_close)> format(
        pcap_open_dead_with_tstamp_precision(DLT_EN10MB, static_cast<int>(snap_length),
                                             PCAP_TSTAMP_PRECISION_NANO),
        pcap_close);
    if (!format) {
        throw std::bad_alloc();
    }
    file_.reset(pcap_dump_open(format.get(), path_.c_str()));
    if (!file_) {
        throw input_error(std::string("cannot write ") + pcap_geterr(format.get()));
    }
}

void capture_writer::write(instant when, wire::bytes frame) {
    pcap_pkthdr header{};
    header.ts.tv_sec = when.time_since_epoch() / 1s;
    header.ts.tv_usec = (when.time_since_epoch() % 1s).count();  // holds nanoseconds in this format
    header.len = static_cast<uint32_t>(frame.size());
    header.caplen = std::min(header.len, snap_length_);
    pcap_dump(reinterpret_cast<u_char*>(file_.get()), &header, frame.data());
}

void capture_writer::write(instant when, const rte_mbuf& frame) {
    if (frame.next == nullptr) {
        write(when, packet::first_bytes(frame));
    } else {
        write(when, packet::flatten(frame));
    }
}

void capture_writer::finish() {
    if (pcap_dump_flush(file_.get()) != 0 || ferror(pcap_dump_file(file_.get())) != 0) {
        throw std::system_error(errno, std::generic_category(), "cannot write " + path_);
    }
}

}  // namespace aceline::drivers
