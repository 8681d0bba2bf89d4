# shellcheck shell=bash
# Bash completion. Commands and flags are read from the program's own help.

_quicedge() {
  local program=$1 word=$2 previous=$3 command=${COMP_WORDS[1]} choices
  COMPREPLY=()
  if ((COMP_CWORD == 1)); then
    choices="--help --version $("$program" --help 2>/dev/null | sed -nE 's/^  ([a-z]+) .*/\1/p')"
  elif [[ $word == -* ]]; then
    choices=$("$program" "$command" --help 2>/dev/null | grep -E '^ +-' | grep -oE -- '--[a-z-]+')
  elif [[ $command == server && $previous == server ]]; then
    choices="drain resume"
  elif [[ $command == rollout && $previous == rollout ]]; then
    choices="add remove"
  elif [[ $command == rollout && $previous =~ ^(add|remove)$ ]]; then
    choices="v1 v2"
  else
    return # to the shell's completion of file names
  fi
  mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$word")
}

complete -o default -F _quicedge quicedge
