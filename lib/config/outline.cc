#include "config/outline.h"

#include <yaml-cpp/emitter.h>

#include <algorithm>
#include <nlohmann/json.hpp>

namespace aceline::config {
namespace {

using json = nlohmann::ordered_json;

json printed_value(const std::string& text, const value_form& form) {
    return form.json == value_form::json_type::string ? json(text) : json::parse(text);
}

json effective(const outline& keys) {
    if (keys.is == outline::shape::value) {
        return printed_value(keys.values.front(), keys.form);
    }
    const bool is_list = keys.is == outline::shape::values || keys.is == outline::shape::list_of_blocks;
    json all = is_list ? json::array() : json::object();
    for (const std::string& text : keys.values) {
        all.push_back(printed_value(text, keys.form));
    }
    for (const outline& child : keys.children) {
        if (child.in_effect) {
            (is_list ? all.emplace_back() : all[child.key]) = effective(child);
        }
    }
    return all;
}

void emit(const json& settings, YAML::Emitter& out) {
    if (settings.is_object()) {
        out << (settings.empty() ? YAML::Flow : YAML::Block) << YAML::BeginMap;
        for (const auto& [key, value] : settings.items()) {
            emit(value, out << YAML::Key << key << YAML::Value);
        }
        out << YAML::EndMap;
    } else if (settings.is_array()) {
        out << (settings.empty() || settings.front().is_primitive() ? YAML::Flow : YAML::Block)
            << YAML::BeginSeq;
        for (const json& item : settings) {
            emit(item, out);
        }
        out << YAML::EndSeq;
    } else if (settings.is_string()) {
        const auto& text = settings.get_ref<const std::string&>();
        const bool plain = std::ranges::none_of(text, [](unsigned char c) { return c == ':' || c < ' '; });
        out << (plain ? YAML::Auto : YAML::DoubleQuoted) << text;
    } else {
        out << settings.dump();
    }
}

// JSON Schema has no flag for letter case. `pattern` has no letters inside brackets.
std::string whole_text_in_any_case(std::string_view pattern) {
    std::string anchored = "^(";
    char before = 0;
    for (const char c : pattern) {
        const bool letter = c >= 'a' && c <= 'z' && before != '\\';
        anchored += letter ? std::string{'[', c, static_cast<char>(c - 'a' + 'A'), ']'} : std::string{c};
        before = c;
    }
    return anchored + ")$";
}

json text_schema(std::string_view pattern) {
    json schema = {{"type", "string"}};
    if (!pattern.empty()) {
        schema["pattern"] = whole_text_in_any_case(pattern);
    }
    return schema;
}

json word_schemas(const value_form& form) {
    json choices = json::array({{{"enum", form.words}}});  // what an editor offers
    std::string pattern;
    for (const std::string& word : form.words) {
        pattern += pattern.empty() ? "" : "|";
        for (const char c : word) {
            pattern += c == '-' ? "[-_]" : std::string{c};
        }
        if (word == "on" || word == "off") {
            pattern += word == "on" ? "|yes|true" : "|no|false";
            choices.push_back({{"const", word == "on"}});
        }
    }
    choices.push_back(text_schema(pattern));
    return choices;
}

// Adds the kinds of value that many keys share to `definitions`.
json value_schema(const value_form& form, json& definitions) {
    if (!form.words.empty()) {
        return {{"anyOf", word_schemas(form)}};
    }
    json choices = json::array({text_schema(form.pattern)});
    if (form.json == value_form::json_type::integer || form.json == value_form::json_type::number) {
        const bool whole = form.json == value_form::json_type::integer;
        const auto bound = [&](double at) {
            return whole && at < 0x1p63 ? json(static_cast<int64_t>(at)) : json(at);
        };
        json schema = choices.front();
        schema["type"] = {whole ? "integer" : "number", "string"};
        schema["minimum"] = bound(form.least);
        schema["maximum"] = bound(form.most);
        return schema;
    }
    std::string name = lower_case(form.name);
    std::ranges::replace(name, ' ', '-');
    if (form.json == value_form::json_type::boolean) {
        choices.push_back({{"type", "boolean"}});
    } else if (form.takes_numbers) {
        choices.push_back({{"type", "number"}});
    } else if (form.pattern.ends_with("|off|0")) {
        choices.push_back({{"enum", {0, false}}});
        name += "-or-off";
    }
    definitions[name] = {{"anyOf", choices}};
    return {{"$ref", "#/$defs/" + name}};
}

json schema_of(const outline& keys, json& definitions);

json block_schema(const outline& keys, json& definitions) {
    json schema = {{"type", {"object", "null"}}, {"additionalProperties", false}};
    for (const outline& child : keys.children) {
        // Where the user chooses the key, as in inline.profiles, the reader asks for "NAME".
        (child.key == "NAME" ? schema["additionalProperties"] : schema["properties"][child.key]) =
            schema_of(child, definitions);
        if (child.required) {
            schema["required"].push_back(child.key);
            schema["type"] = "object";
        }
    }
    if (keys.switchable) {
        return {{"anyOf", {schema, value_schema(value::boolean().form, definitions)}}};
    }
    return schema;
}

json schema_of(const outline& keys, json& definitions) {
    json schema = json::object();
    if (!keys.help.empty()) {
        schema["description"] = keys.help;
    }
    const bool has_values = keys.is == outline::shape::value || keys.is == outline::shape::values;
    if (has_values && keys.in_effect && !keys.required) {
        schema["default"] = effective(keys);
    }
    if (keys.is == outline::shape::values || keys.is == outline::shape::list_of_blocks) {
        // `items` applies only to an array, and `else` only to a single item.
        const json item =
            has_values ? value_schema(keys.form, definitions) : json{{"$ref", "#/$defs/" + keys.key}};
        if (!has_values) {
            json described = block_schema(keys.children.front(), definitions);
            definitions[keys.key] = std::move(described);
        }
        schema.update({{"items", item}, {"if", {{"type", {"array", "null"}}}}, {"else", item}});
        if (keys.may_be_file) {
            schema["else"] = {{"anyOf", {item, text_schema({})}}};
        }
    } else {
        schema.update(has_values ? value_schema(keys.form, definitions) : block_schema(keys, definitions));
    }
    return schema;
}

// A line for each key of the configuration.
std::string dump_schema(const json& schema, const std::string& indent, bool is_table) {
    std::string flat = schema.dump();
    if (!schema.is_structured() || (!is_table && flat.find("\"properties\"") == std::string::npos)) {
        return flat;
    }
    std::string text = schema.is_array() ? "[" : "{";
    for (const auto& [key, value] : schema.items()) {
        text += (text.size() == 1 ? "\n  " : ",\n  ") + indent +
                (schema.is_array() ? "" : json(key).dump() + ": ");
        text += dump_schema(value, indent + "  ", key == "properties");
    }
    return text + '\n' + indent + flat.back();
}

}  // namespace

std::string to_yaml(const outline& root) {
    YAML::Emitter out;
    emit(effective(root), out);
    return std::string(out.c_str()) + '\n';
}

std::string to_json(const outline& root) {
    return effective(root).dump(2) + '\n';
}

std::string to_json_schema(const outline& root, const std::string& title) {
    json definitions = json::object();
    json schema = {{"$schema", "https://json-schema.org/draft/2020-12/schema"}, {"title", title}};
    schema.update(schema_of(root, definitions));
    schema["patternProperties"]["^x-"] = {{"description", "Ignored: a place for anchors."}};
    schema["$defs"] = definitions;
    return dump_schema(schema, "", true) + '\n';
}

}  // namespace aceline::config
