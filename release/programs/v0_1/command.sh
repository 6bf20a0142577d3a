#!/usr/bin/env bash
# Usage: command.sh PATH_TO_WIRECALL
#
# A script that a user of wirecall 0.1 could have written. It is never edited: if it fails, a change to
# the command has broken the promise in docs/compatibility.md. It checks arguments, exit codes, JSON
# and the environment of a worker's command, and never a table or the words of an error.
#
# The commands in single quotes are expanded by the shell that `wirecall work` starts.
# shellcheck disable=SC2016
set -euo pipefail

wirecall=$(cd "$(dirname "$1")" && pwd)/$(basename "$1")
# The interpreter itself starts faster than a version manager's wrapper.
python=$(python3 -c 'import sys; print(sys.executable)')
folder=$(mktemp -d)
cd "$folder"
unset RUST_LOG TRACEPARENT TRACESTATE "${!OTEL_@}"

clean_up() {
    local job
    for job in $(jobs -p); do
        kill -KILL "$job" 2>/dev/null || true
    done
    rm -rf "$folder"
}
trap clean_up EXIT

fail() {
    echo "command.sh, at line ${BASH_LINENO[*]}: $*" >&2
    tail -n 20 stdout stderr job.stderr >&2 2>/dev/null || true
    exit 1
}

# expect CODE ARGUMENT..: runs wirecall, and keeps what it prints in the files `stdout` and `stderr`.
expect() {
    local expected=$1 code=0
    shift
    "$wirecall" "$@" >stdout 2>stderr || code=$?
    ((code == expected)) || fail "wirecall $* exited with $code, and not $expected"
}

# same ACTUAL EXPECTED
same() {
    [[ $1 == "$2" ]] || fail "got '$1', and not '$2'"
}

# prints JSON..: the last command printed one line for each JSON value. An object may have more fields.
prints() {
    "$python" -I -c '
import json, sys

def fits(actual, expected):
    if not isinstance(expected, dict):
        return actual == expected
    return isinstance(actual, dict) and all(
        name in actual and fits(actual[name], value) for name, value in expected.items()
    )

actual = [json.loads(line) for line in open("stdout", encoding="utf-8")]
expected = [json.loads(text) for text in sys.argv[1:]]
sys.exit(len(actual) != len(expected) or not all(map(fits, actual, expected)))
' "$@" || fail "the output is not: $*"
}

# field NAME: that field of each line of the last command's output, with spaces between.
field() {
    "$python" -I -c '
import json, sys
print(*(json.loads(line)[sys.argv[1]] for line in open("stdout", encoding="utf-8")))
' "$1"
}

# wait_until COMMAND..: gives up after a minute.
wait_until() {
    local deadline=$((SECONDS + 60))
    until "$@"; do
        ((SECONDS < deadline)) || fail "gave up waiting until: $*"
        sleep 0.05
    done
}

# has_count ADDRESS NAME COUNT..: `stats` gives each of these counts.
has_count() {
    local stats
    stats=$("$wirecall" stats "$1" --json) || return
    shift
    while (($#)); do
        [[ $stats =~ \"$1\":\ *$2[,}] ]] || return
        shift 2
    done
}

# start ARGUMENT..: runs wirecall in the background, until `stop`.
start() {
    : >job.stdout
    : >job.stderr
    "$wirecall" "$@" >job.stdout 2>job.stderr &
    job=$!
}

# stop [SIGNAL]
stop() {
    kill "-${1:-TERM}" "$job"
    wait "$job" || fail "after a signal, the exit code is $?"
}

# work_off ADDRESS ARGUMENT..: runs a worker until its queue is empty.
work_off() {
    start work "$@"
    wait_until has_count "$1" ready 0 in_flight 0 delayed 0
    stop
}

queue() {
    echo "net.sqlite:$folder/queues.db#$1"
}

# Usage

expect 0 --help
expect 0 --version
expect 2 no-such-command
expect 2 send 'net.no-such-scheme://orders' '{}'
expect 2 send "$(queue usage)" --delay soon '{}'
expect 2 work "$(queue usage)"
for shell in bash zsh fish elvish powershell; do
    expect 0 completions "$shell"
    [[ -s stdout ]] || fail "there are no completions for $shell"
done

# provision, send, stats and peek

orders=$(queue orders)
expect 1 provision 'net.sqlite:queues.db?provision=false#orders'
expect 0 provision "$orders"
expect 0 provision 'net.sqlite:queues.db?provision=false&lease=30s&max-size=1GB#orders'
expect 1 stats "$(queue missing)"
expect 1 peek "$(queue missing)"

expect 0 send "$orders" --op Orders.place --key a --header tenant=north '{"id":1}'
id=$(<stdout)
expect 0 send "$orders" --key a --header wirecall-id=second --header content-type=text/x-note -- -note
same "$(<stdout)" second
printf '\377\000' >binary
expect 0 send "$orders" --key a --file binary
expect 0 send "$orders" --key a --header content-type= --file - <<<'{}'
printf '{"customer":"a"}\r\n\n{"customer":"a","n":2}' >lines
expect 0 send "$orders" --key-field customer --lines lines
expect 0 stats "$orders" --json
prints '{"ready":6,"in_flight":0,"delayed":0,"dead":0}'
expect 0 stats "$orders"

expect 0 peek "$orders" --json
prints '{"id":"'"$id"'","op":"Orders.place","key":"a","content_type":"application/json",
        "headers":{"tenant":"north"},"body":"{\"id\":1}"}' \
    '{"id":"second","op":null,"content_type":"text/x-note","body":"-note"}' \
    '{"content_type":null,"body_base64":"/wA="}' \
    '{"content_type":null,"body":"{}\n"}' \
    '{"key":"a","body":"{\"customer\":\"a\"}"}' \
    '{"key":"a","body":"{\"customer\":\"a\",\"n\":2}"}'
expect 0 peek "$orders" --limit 2 --force --json
same "$(field id)" "$id second"
expect 0 peek "$orders"

# Every line before a bad one is stored.
printf '{"customer":7}\n{"name":"x"}\n{"customer":8}\n' >lines
expect 1 send "$(queue partial)" --key-field customer --lines - <lines
expect 0 peek "$(queue partial)" --json
prints '{"key":"7"}'

expect 0 send "$(queue delayed)" --delay 1h later
start stats "$(queue delayed)" --watch --json
wait_until test -s job.stdout
stop INT
head -n 1 job.stdout >stdout
prints '{"ready":0,"in_flight":0,"delayed":1,"dead":0}'

expect 0 send "$(queue soap)" '<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope"><s:Header>
<Action xmlns="http://www.w3.org/2005/08/addressing">http://tempuri.org/IOrders/Place</Action>
</s:Header><s:Body/></s:Envelope>'
expect 0 peek "$(queue soap)" --json
prints '{"action":"http://tempuri.org/IOrders/Place","op":"IOrders.Place"}'

# work: what a command gets, and what its exit code means

jobs=$(queue jobs)
trace=0af7651916cd43dd8448eb211c80319c
TRACEPARENT=00-$trace-b7ad6b7169203331-01 expect 0 send "$jobs" --op Jobs.run --key a \
    --header wirecall-id=good good
for body in once reject fail signal; do
    expect 0 send "$jobs" --key a --header "wirecall-id=$body" --header tenant=north "$body"
done
expect 1 work "$jobs" -- ./no-such-program
cat >handler <<'END'
#!/bin/sh
set -u
body=$(cat)
echo "$1|$WIRECALL_ID|$WIRECALL_OP|$WIRECALL_KEY|$WIRECALL_ATTEMPT|$body"
case $body in
good) echo "$TRACEPARENT" >traceparent ;;
once) [ "$WIRECALL_ATTEMPT" = 2 ] ;;
reject) echo 'no such customer' >&2 && exit 65 ;;
fail) exit 3 ;;
signal) kill -KILL $$ ;;
esac
END
chmod +x handler
work_off "$jobs" --concurrency 4 --attempts 2 --backoff 1ms..5ms --crashes 3 --timeout 5m \
    --rate-limit 1000/1s --circuit-breaker 100/1s --drain 1m -- ./handler 'an $argument'
same "$(<job.stdout)" 'an $argument|good|Jobs.run|a|1|good
an $argument|once||a|1|once
an $argument|once||a|2|once
an $argument|reject||a|1|reject
an $argument|fail||a|1|fail
an $argument|fail||a|2|fail
an $argument|signal||a|1|signal
an $argument|signal||a|2|signal'
[[ $(<traceparent) == 00-$trace-* ]] || fail 'the command is not in the trace of its message'

# dlq

expect 0 dlq list "$jobs" --json
prints '{"id":"reject","reason":"rejected","attempts":1,"key":"a","body":"reject","headers":{"tenant":"north"}}' \
    '{"id":"fail","reason":"exhausted","attempts":2,"op":null,"content_type":null}' \
    '{"id":"signal","reason":"exhausted","attempts":2}'
[[ $(field error) == *'no such customer'* ]] || fail "a dead letter lacks the command's standard error"
[[ $(field at) =~ ^[0-9]{4}-[0-9]{2}-[0-9]{2}T && $(field source) == *jobs* ]] ||
    fail 'a dead letter lacks its time or its source'
expect 0 dlq list "$jobs"
expect 0 dlq list "$jobs" --reason exhausted --since 2d --limit 1 --force --json
same "$(field id)" fail
expect 0 dlq list "$jobs" --id signal --id reject --since 2001-03-14 --until 2200-03-14T09:30:00+01:00 --json
same "$(field id)" 'reject signal'
expect 0 dlq list "$jobs" --until 90m --json
prints
for reason in undecodable unknown-operation too-large crashed newer-format expired overflow unknown; do
    expect 0 dlq list "$jobs" --reason "$reason" --json
    same "$(<stdout)" ''
done

expect 2 dlq purge "$jobs"
expect 1 dlq purge "$jobs" --id signal --id absent --yes
expect 0 dlq redrive "$jobs" --reason rejected --to 'net.sqlite:evidence.db#jobs'
expect 0 peek 'net.sqlite:evidence.db#jobs' --json
prints '{"id":"reject","key":"a","body":"reject","headers":{"tenant":"north"}}'
expect 0 dlq redrive "$jobs"
has_count "$jobs" ready 1 dead 0 || fail 'the redrive has not emptied the dead letters'

# work: timeouts, other places for dead letters, and at most once

failures=$(queue failures)
expect 0 provision "$failures"
work_off "$jobs" --attempts 1 --timeout 50ms --dead-letter-to "$failures" -- sleep 600
has_count "$jobs" dead 0 || fail '--dead-letter-to was ignored'
expect 0 dlq list "$jobs" --kept-in "$failures" --json
prints '{"id":"fail","reason":"exhausted","attempts":1}'
expect 0 dlq redrive "$jobs" --kept-in "$failures"

start work "$jobs" --at-most-once --discard --crashes 0 -- sh -c 'echo "$WIRECALL_ATTEMPT"; exit 1'
wait_until test -s job.stdout
stop INT
same "$(<job.stdout)" 1
has_count "$jobs" ready 0 in_flight 0 delayed 0 dead 0 || fail 'a discarded message is still there'

# work: health, metrics and shutdown

get() {
    "$python" -I -c '
import http.client, sys
connection = http.client.HTTPConnection(sys.argv[1], timeout=60)
connection.request("GET", sys.argv[2])
response = connection.getresponse()
sys.stdout.buffer.write(response.read())
sys.exit(response.status != 200)
' "$@" >stdout
}

expect 0 send "$jobs" slow
start work "$jobs" --listen 127.0.0.1:0 --drain 50ms -- sh -c 'touch started; exec sleep 600'
wait_until test -e started
wait_until grep -Eq '127\.0\.0\.1:[1-9]' job.stderr
listener=$(grep -Eo -m 1 '127\.0\.0\.1:[1-9][0-9]*' job.stderr)
get "$listener" /healthz || fail '/healthz is not 200'
wait_until get "$listener" /readyz
get "$listener" /metrics || fail '/metrics is not 200'
grep -q '^wirecall_handled_total{.*address=.*} 0' stdout || fail '/metrics lacks wirecall_handled_total'
has_count "$jobs" in_flight 1 || fail 'the running message is not in flight'
stop
# The command was killed at the drain deadline, which used no attempt.
work_off "$jobs" -- sh -c 'echo "$WIRECALL_ATTEMPT [$WIRECALL_KEY] $(cat)"'
same "$(<job.stdout)" '1 [] slow'

# move

moved='net.sqlite:moved.db#orders'
expect 0 move "$orders" "$moved"
has_count "$orders" ready 0 in_flight 0 || fail 'the move has left messages behind'
expect 0 peek "$moved" --limit 2 --json
prints '{"id":"'"$id"'","op":"Orders.place","key":"a","headers":{"tenant":"north"}}' '{"id":"second"}'
start move "$orders" "$moved" --follow
expect 0 send "$orders" new
wait_until has_count "$moved" ready 7
stop

# call, to a service that speaks the documented JSON over HTTP

"$python" -I -c '
import http.server, json, socketserver

class Service(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        arguments = json.loads(self.rfile.read(int(self.headers["content-length"])))
        status, content_type = 200, "application/json"
        reply = {"path": self.path, "arguments": arguments, "tenant": self.headers["tenant"]}
        if arguments.get("name") == "Baker":
            status, content_type = 422, "application/problem+json"
            reply = {"status": 422, "title": "no Baker", "detail": "no Baker",
                     "fault": "NoSuchName", "version": "1", "data": {"name": "Baker"}}
        body = json.dumps(reply).encode()
        self.send_response(status)
        self.send_header("content-type", content_type)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

server = socketserver.TCPServer(("127.0.0.1", 0), Service)
print(server.server_address[1], end="", flush=True)
server.serve_forever()
' >port 2>job.stderr &
job=$!
wait_until test -s port
service=http://127.0.0.1:$(<port)/book
expect 0 call "$service" Book.find '{"name":"Bakery"}' --header tenant=north --timeout 1m
prints '{"path":"/book/Book.find","arguments":{"name":"Bakery"},"tenant":"north"}'
expect 0 call "$service" Book.count
same "$(field arguments)" '{}'
expect 1 call "$service" Book.find '{"name":"Baker"}'
prints '{"fault":"NoSuchName","version":"1","detail":{"name":"Baker"}}'
[[ $(field error) == *'no Baker'* ]] || fail 'the fault lacks its text'
expect 2 call "$service" Book.find 'not JSON'
expect 1 call "net.uds://$folder/no-service" Book.count --timeout 5s
kill "$job"
wait "$job" || true
