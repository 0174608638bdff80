#pragma once

#include "test/conformance/rules/rig.h"

namespace aceline::conform {

// Turns a sound peer or path into one that breaks this rule. Empty if there is none for it.
tampering defect_against(std::string_view rule_id);

}  // namespace aceline::conform
