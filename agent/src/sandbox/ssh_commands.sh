#!/bin/sh
# berth's ssh, scp and sftp. They run the stock programs, and send what is meant for one of this session's nodes to the
# session's sandbox there.

fail() {
    echo "[berth] $1" >&2
    exit 255
}

# A function in parentheses runs in a subshell, so its variables cannot overwrite the caller's.
stock() (
    set -f
    IFS=:
    for folder in $PATH; do
        case $folder in */berth-ssh) continue ;; esac
        [ -f "$folder/$1" ] && [ -x "$folder/$1" ] && printf %s "$folder/$1" && exit
    done
    fail "$BERTH_NODE has no $1: install OpenSSH's client, or use \`berth launch --node NODE\`."
)

# The destination, if it is one of the session's nodes.
node() (
    while getopts :B:b:c:D:E:e:F:I:i:J:L:l:m:O:o:P:p:Q:R:S:W:w: _; do :; done
    shift $((OPTIND - 1))
    host=${1#ssh://}
    host=${host##*@}
    host=${host%:*}
    case ,$BERTH_NODELIST, in *,"$host",*) printf %s "$host" ;; esac
)

stock "${0##*/}" >/dev/null || exit
# These two would run ssh by its full path.
[ "${0##*/}" = ssh ] || exec "$(stock "${0##*/}")" -S "${0%/*}/ssh" "$@"
[ -n "$(node "$@")" ] || exec "$(stock ssh)" "$@"
command -v berth >/dev/null ||
    fail "ssh between a session's nodes needs the berth command on $BERTH_NODE: install it beside berth-agent, or on PATH."

# No configuration applies: a shared connection that it names could lead into another session.
exec "$(stock ssh)" -F /dev/null -o ControlPath=none -o LogLevel=ERROR \
    -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o GlobalKnownHostsFile=/dev/null \
    -o "ProxyCommand=env -u BERTH_TOKEN berth ssh-proxy $BERTH_SESSION_ID.$(node "$@")" "$@"
