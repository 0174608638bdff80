// CoDel (RFC 8289), with SCE as in SCE section 7.1.
#pragma once

#include "aqm/codel_law.h"

namespace aceline::aqm {

class codel : public single_queue {
public:
    static constexpr std::string_view name = "codel";
    using single_queue::single_queue;

    void on_overflow(instant now) override { law_.on_overflow(now); }

private:
    bool judge(queued_frame& frame, instant now) override {
        if (!law_.judge(*this, frame, now, was_last())) {
            return false;
        }
        if (!frame.alone) {
            offer_sce(frame, now - frame.queued_at);
        }
        return true;
    }

    codel_law law_;
};

}  // namespace aceline::aqm
