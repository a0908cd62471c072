# Bash completion for piggyfs. Commands, options, codes and snapshots come from the program itself.
# shellcheck shell=bash

_piggyfs_offer() {
    mapfile -t COMPREPLY < <(compgen -W "$1" -- "$2")
}

_piggyfs() {
    local program=$1 word=$2 before=$3 command=("${COMP_WORDS[1]}")
    local mount_options='ro allow_other norepair repair_rate= deadline= spare_after= on_event=
        keyfile= relatime writeback noexec suid dev'

    COMPREPLY=()
    [[ $before != = ]] || before=${COMP_WORDS[COMP_CWORD - 2]}
    [[ ! ${command[0]} =~ ^(node|snapshot|key)$ ]] || command+=("${COMP_WORDS[2]}")

    if ((COMP_CWORD == 1)); then
        _piggyfs_offer "--help --version $("$program" --help | awk '/^  [a-z]/ { print $1 }')" "$word"
    elif [[ ${command[0]} == node ]] && ((COMP_CWORD == 2)); then
        _piggyfs_offer 'add remove replace offline online clear' "$word"
    elif [[ ${command[0]} == snapshot ]] && ((COMP_CWORD == 2)); then
        _piggyfs_offer 'create delete list diff restore' "$word"
    elif [[ ${command[*]} =~ ^snapshot\ (delete|diff|restore)$ && $word != -* ]] &&
        ((COMP_CWORD > 3)) && [[ -e ${COMP_WORDS[3]} ]]; then
        # Without a terminal, it cannot stop to ask for a passphrase.
        _piggyfs_offer "$(setsid -w "$program" snapshot list --json "${COMP_WORDS[3]}" 2>/dev/null |
            grep -o '"name": "[A-Za-z0-9._-]*' | sed 's/.*"//')" "$word"
    elif [[ ${command[0]} == set && $before == compression ]]; then
        _piggyfs_offer 'off zstd' "${word#=}"
    elif [[ ${command[0]} == set && $word != -* ]] && ((COMP_CWORD > 2)); then
        _piggyfs_offer "$("$program" set --help | grep -o '^[a-z]*=')" "$word"
        compopt -o nospace 2>/dev/null
    elif [[ ${command[0]} == key ]] && ((COMP_CWORD == 2)); then
        _piggyfs_offer 'add change remove' "$word"
    elif [[ $before == --code ]]; then
        # Every code fits one of these two shapes.
        _piggyfs_offer "$(for parity in 2 4; do "$program" codes --json --data 3 --parity "$parity"; done |
            grep -o '"name": *"[^"]*' | sed 's/.*"//' | sort -u)" "$word"
    elif [[ $before == -o ]]; then
        _piggyfs_offer "$mount_options" "${word##*,}"
        COMPREPLY=("${COMPREPLY[@]/#/${word%"${word##*,}"}}")
        compopt -o nospace 2>/dev/null
    elif [[ $word == -* ]]; then
        _piggyfs_offer "$("$program" "${command[@]}" --help 2>/dev/null |
            awk '/^  -/ { sub(",", "", $1); print $1; if ($2 ~ /^--/) print $2 }')" "$word"
    fi
    return 0
}

complete -o default -F _piggyfs piggyfs
