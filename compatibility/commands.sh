# How the commands are questioned, both when a release is recorded and when today's are checked.

# accepts FOLDER PROGRAM ARGUMENT...: whether the arguments parse. With --help last, nothing runs.
accepts() {
    (cd "$root" && "$1/$2" "${@:3}" --help </dev/null >/dev/null 2>&1)
}

# scenarios FOLDER: a line for each group, scenario and transport of the benchmark.
scenarios() {
    "$1/penstock-bench" list | awk '
        /^[^ ]/ { group = $1 }
        /^  [^ ]/ { scenario = $1 }
        /^   / { gsub(",", ""); for (i = 2; i <= NF; i++) print group, scenario, $i }'
}

# sim_fields FOLDER: a line for each field of `penstock sim --json`, with its type.
sim_fields() {
    "$1/penstock" sim --seconds 1 --json |
        jq -r 'paths as $path | "\($path | join(".")) \(getpath($path) | type)"'
}
