// The keys that a reader asked a document for, with the values in effect. From it come the list of unknown
// keys, `check --print` and the JSON Schema, so none of them can differ from what is read.
#pragma once

#include <list>
#include <string>
#include <vector>

#include "config/tree.h"
#include "config/values.h"

namespace aceline::config {

struct outline {
    enum class shape : uint8_t { value, values, block, list_of_blocks, named_blocks, refused };

    shape is = shape::block;
    std::string key;
    std::string path;  // "ports[0].egress.rate"
    std::string help;
    value_form form;
    bool required = false;
    bool switchable = false;       // a block for which `on` or `off` may stand
    bool may_be_file = false;      // a list for which the path of a file may stand
    bool in_effect = true;         // false if it is optional and not set
    const node* source = nullptr;  // null if the file does not have it
    int line = 1;                  // its own, or that of the nearest block that the file has
    std::vector<std::string> values;
    std::list<outline> children;
};

// Each can be read again, and gives the same settings.
std::string to_yaml(const outline& root);
std::string to_json(const outline& root);
// `root` comes from document::describing().
std::string to_json_schema(const outline& root, const std::string& title);

}  // namespace aceline::config
