#pragma once

namespace aceline {

// An item derives from one hook per list it can be on; `Tag` tells them apart. It leaves its list when it
// dies.
template <class Tag>
class list_hook {
public:
    list_hook() = default;
    list_hook(const list_hook&) = delete;
    list_hook& operator=(const list_hook&) = delete;
    ~list_hook() { unlink(); }

    bool linked() const { return next_ != nullptr; }
    void unlink() {
        if (linked()) {
            previous_->next_ = next_;
            next_->previous_ = previous_;
            next_ = nullptr;
        }
    }

private:
    template <class, class>
    friend class intrusive_list;
    list_hook* next_ = nullptr;
    list_hook* previous_ = nullptr;
};

template <class Item, class Tag = Item>
class intrusive_list {
    using hook = list_hook<Tag>;

public:
    intrusive_list() { head_.next_ = head_.previous_ = &head_; }
    ~intrusive_list() {
        while (!empty()) {
            head_.next_->unlink();
        }
    }

    bool empty() const { return head_.next_ == &head_; }
    Item& front() const { return static_cast<Item&>(*head_.next_); }
    // The item after `item`, or null at the end.
    Item* after(const Item& item) const {
        hook* next = static_cast<const hook&>(item).next_;
        return next == &head_ ? nullptr : static_cast<Item*>(next);
    }

    // Takes the item off the list it is on, if any.
    void push_back(Item& item) {
        hook& added = item;
        added.unlink();
        added.previous_ = head_.previous_;
        added.next_ = &head_;
        head_.previous_->next_ = &added;
        head_.previous_ = &added;
    }
    Item& pop_front() {
        Item& first = front();
        head_.next_->unlink();
        return first;
    }

private:
    hook head_;
};

}  // namespace aceline
