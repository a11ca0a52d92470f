# shellcheck shell=bash
# Completes from what --help prints, so it knows every command and flag of the installed program.

_keel() {
    local program=${COMP_WORDS[0]} current=${COMP_WORDS[COMP_CWORD]} typed commands name words=''
    typed="${COMP_WORDS[*]:1:COMP_CWORD-1} "
    typed=${typed# }
    commands=$("$program" --help | sed -nE 's/^  ([a-z-]+( [a-z-]+)?)  .*/\1/p')
    while read -r name; do
        if [[ $typed == "$name "* ]]; then
            [[ $current == -* ]] || return 0
            # shellcheck disable=SC2086 # A name may be two words.
            words=$("$program" $name --help | sed -nE 's/^  (--[a-z_-]+).*/\1/p')
            break
        elif [[ $name == "$typed"* ]]; then
            name=${name#"$typed"}
            words+=" ${name%% *}"
        fi
    done <<<"$commands"
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current" | sort -u)
}

complete -o default -F _keel keel kar
