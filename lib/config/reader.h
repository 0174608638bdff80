// Reads typed settings from a YAML file, and reports all of its mistakes at once.
//
//     document file = document::load(path);
//     block link = file.root().child("link", "The path to the server.");
//     link.read("rate", settings.rate, value::rate(), "Its capacity.");
//     file.finish();  // throws input_error if a value was wrong, or a key was never asked for
#pragma once

#include <memory>
#include <optional>

#include "config/outline.h"

namespace aceline::config {

class document;

// A YAML map. One that the file lacks reads as empty, so the defaults stay. It is a handle: copy it freely.
class block {
public:
    // Each returns true if the key is there and its value is right, and otherwise leaves `into` alone.
    template <class Value>
    bool read(std::string_view key, Value& into, const value_type<Value>& type,
              std::string_view help = {}) const {
        outline& entry = ask(key, outline::shape::value, help, type.form);
        const bool taken = parse_each(entry, [&](std::string_view text) { into = type.parse(text); });
        entry.values = {type.print(into)};
        return taken;
    }

    template <class Value>
    bool read(std::string_view key, std::optional<Value>& into, const value_type<Value>& type,
              std::string_view help = {}) const {
        outline& entry = ask(key, outline::shape::value, help, type.form);
        const bool taken = parse_each(entry, [&](std::string_view text) { into = type.parse(text); });
        entry.in_effect = into.has_value();
        if (into) {
            entry.values = {type.print(*into)};
        }
        return taken;
    }

    // A single value counts as a list of one. The right values of a wrong list are taken.
    template <class Value>
    bool read(std::string_view key, std::vector<Value>& into, const value_type<Value>& type,
              std::string_view help = {}) const {
        outline& entry = ask(key, outline::shape::values, help, type.form);
        if (entry.source != nullptr) {
            into.clear();
        }
        const bool taken =
            parse_each(entry, [&](std::string_view text) { into.push_back(type.parse(text)); });
        entry.in_effect = !into.empty();
        for (const Value& item : into) {
            entry.values.push_back(type.print(item));
        }
        return taken;
    }

    // As read(), and it is a mistake if the key is missing.
    template <class Into, class Value>
    bool require(std::string_view key, Into& into, const value_type<Value>& type,
                 std::string_view help = {}) const {
        const bool taken = read(key, into, type, help);
        require(key);
        return taken;
    }
    // For a key that has been asked for. An empty list counts as missing.
    void require(std::string_view key) const;

    block child(std::string_view key, std::string_view help = {}) const;
    // Nothing if the key is missing or `off`; `on` is the block with its defaults.
    std::optional<block> optional_child(std::string_view key, std::string_view help = {}) const;
    // A single block counts as a list of one.
    std::vector<block> list(std::string_view key, std::string_view help = {}) const;
    // As list(), for small blocks of which there may be thousands.
    std::vector<block> long_list(std::string_view key, std::string_view help = {}) const;
    struct list_or_file {
        std::vector<block> blocks;
        std::optional<std::string> file;  // a relative path in the YAML starts at the YAML's folder
    };
    list_or_file long_list_or_file(std::string_view key, std::string_view help = {}) const;
    // A map from names of the user's choosing to blocks; see key().
    std::vector<block> named(std::string_view key, std::string_view help = {}) const;

    bool has(std::string_view key) const;
    const std::string& key() const { return outline_->key; }
    int line() const { return outline_->line; }
    // Records a mistake at a key of this block ("rate", "sce.start"), or at the block itself if `key` is
    // empty.
    void complain(std::string_view key, std::string_view cause) const;
    // For a key that is known but does not apply: it is a mistake if the file has it.
    void refuse(std::string_view key, std::string_view cause) const;
    // Records the mistakes of the file that a key names.
    void include(std::string_view key, const mistakes& of_other_file) const;
    // So far, in the whole file. It tells whether a check would only repeat an earlier mistake.
    size_t mistake_count() const;
    // There is no file: every key is to be asked for, for the schema.
    bool describing() const;

private:
    friend class document;
    struct shared;
    block(shared& file, outline& keys) : file_(&file), outline_(&keys) {}

    outline& ask(std::string_view key, outline::shape shape, std::string_view help,
                 value_form form = {}) const;
    bool parse_each(const outline& entry, const std::function<void(std::string_view)>& parse) const;
    block open(outline& entry) const;
    std::vector<block> open_list(outline& entry, size_t most) const;

    shared* file_;
    outline* outline_;
};

class document {
public:
    // These throw input_error if the file cannot be read, or is not YAML. `name` is for messages.
    static document load(const std::string& file);
    document(std::string name, std::string_view bytes);
    // Has every list and optional block once, and no values.
    static document describing();
    document(document&&) noexcept;
    ~document();

    // At the top level, keys that begin with "x-" are ignored: they are a place for anchors.
    block root();
    // For a caller that alters the file's values before any is read.
    node& tree();
    // Throws input_error with every mistake, each as "file:line: key: cause".
    void finish();
    const outline& keys() const;

private:
    std::unique_ptr<block::shared> shared_;
};

}  // namespace aceline::config
