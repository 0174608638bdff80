// The forms in which results are given.
#pragma once

#include <iosfwd>
#include <memory>

#include "app/analyze/result.h"
#include "app/report/page.h"

namespace aceline::analyze {

// The table and the JSON are written as connections end. The page is written at the end, and so keeps only a
// bounded number of connections, the worst first.
std::unique_ptr<result_sink> make_table_output(std::ostream& out);
std::unique_ptr<result_sink> make_json_output(std::ostream& out);
std::unique_ptr<result_sink> make_html_output(std::ostream& out, std::string capture_name,
                                              report::facts setup = {});

// The interface and VLANs, or nothing if the capture names none. It is safe to print on a terminal.
std::string describe_vantage(const connection_result& connection);
std::string describe_frames(const evidence& frames);
// "mean/most" in milliseconds.
std::string describe_delay(const delay_summary& delay);
std::string describe_summary(const capture_summary& summary);

}  // namespace aceline::analyze
