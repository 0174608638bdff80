#include "app/top/screen.h"

#define NCURSES_NOMACROS
#include <curses.h>

#include <clocale>
#include <stdexcept>

#include "base/columns.h"

namespace aceline::top {

std::vector<std::string> fit(std::vector<std::string> lines, screen_size size) {
    lines.resize(std::min(lines.size(), size.rows));
    for (std::string& line : lines) {
        line = cut_to_width(line, size.columns, "");
    }
    return lines;
}

screen::screen() {
    std::setlocale(LC_CTYPE, "C.UTF-8");  // sudo and ssh often drop the user's locale
    if (newterm(nullptr, stdout, stdin) == nullptr && newterm("vt100", stdout, stdin) == nullptr) {
        throw std::runtime_error("this terminal is not known; set TERM, or use --once");
    }
    raw();  // Ctrl-C is a key, so that it leaves as `q` does
    noecho();
    keypad(stdscr, true);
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
        mvaddstr(static_cast<int>(row), 0, lines[row].c_str());
        if (row != 0 && lines[row - 1].empty()) {
            mvchgat(static_cast<int>(row), 0, -1, A_REVERSE, 0, nullptr);
        }
    }
    refresh();
}

key_press screen::wait_for_key(duration wait) const {
    constexpr int control_c = 3;
    timeout(static_cast<int>(wait / 1ms));
    switch (getch()) {
        case 'q':
        case 'Q':
        case control_c:
            return key_press::quit;
        case '\t':
        case 's':
            return key_press::other_page;
        case KEY_UP:
            return key_press::up;
        case KEY_DOWN:
            return key_press::down;
        case KEY_PPAGE:
            return key_press::page_up;
        case KEY_NPAGE:
            return key_press::page_down;
        default:
            return key_press::none;
    }
}

}  // namespace aceline::top
