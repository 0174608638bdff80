#include "app/top/screen.h"

#define NCURSES_NOMACROS
#include <curses.h>

#include <stdexcept>

namespace aceline::top {

screen::screen() {
    if (newterm(nullptr, stdout, stdin) == nullptr && newterm("vt100", stdout, stdin) == nullptr) {
        throw std::runtime_error("this terminal is not known; set TERM, or use --once");
    }
    raw();  // Ctrl-C is a key, so that it leaves as `q` does
    noecho();
    curs_set(0);
}

screen::~screen() {
    endwin();
}

screen_size screen::size() const {
    return {static_cast<size_t>(COLS), static_cast<size_t>(LINES)};
}

void screen::show(const std::vector<std::string>& lines) const {
    erase();
    for (size_t row = 0; row < lines.size(); ++row) {
        mvaddnstr(static_cast<int>(row), 0, lines[row].c_str(), COLS);
        if (row != 0 && lines[row - 1].empty()) {
            mvchgat(static_cast<int>(row), 0, -1, A_REVERSE, 0, nullptr);
        }
    }
    refresh();
}

bool screen::wait_for_quit(duration wait) const {
    constexpr int control_c = 3;
    timeout(static_cast<int>(wait / 1ms));
    const int key = getch();
    return key == 'q' || key == 'Q' || key == control_c;
}

}  // namespace aceline::top
