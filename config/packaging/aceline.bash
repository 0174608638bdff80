# shellcheck shell=bash
# Completion for aceline(1). Commands and options come from --help, so they are those of the program at hand.
_aceline() {
  local word=${COMP_WORDS[COMP_CWORD]} choices command=("${COMP_WORDS[@]:1:COMP_CWORD > 1}")
  if ((COMP_CWORD > 2)) && [[ ${COMP_WORDS[*]:1:2} == "subscribers rate" ]]; then
    command+=(rate)
  fi
  if [[ $word == -* ]]; then
    choices=$("$1" "${command[@]}" --help 2>/dev/null | grep '^  -' | cut -d ' ' -f 3 | tr , ' ')
  elif ((COMP_CWORD <= 2)); then
    choices=$("$1" "${command[@]}" --help 2>/dev/null | sed -n '/^Subcommands:/,$s/^  \([a-z]\+\).*/\1/p')
  fi
  mapfile -t COMPREPLY < <(compgen -W "${choices-}" -- "$word")
}
complete -o default -F _aceline aceline
