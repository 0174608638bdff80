#pragma once

#include <cerrno>
#include <cstring>
#include <fstream>
#include <string>

#include "base/error.h"

namespace aceline::app {

// A file for results. It is opened before the work begins, so that a wrong path does not cost a long run.
class output_file {
public:
    explicit output_file(std::string path) : path_(std::move(path)), stream_(path_) {
        if (!stream_) {
            throw input_error("cannot write " + path_ + ": " + std::strerror(errno));
        }
    }

    void write(const std::string& text) {
        if (!(stream_ << text << std::flush)) {
            throw std::runtime_error("cannot write " + path_ + ": " + std::strerror(errno));
        }
    }

private:
    std::string path_;
    std::ofstream stream_;
};

}  // namespace aceline::app
