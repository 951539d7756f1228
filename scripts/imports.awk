# Given the library's source files, prints a line "IMPORTER DEFINER" for each path that a file names.
# A module is written as its file's path, without src/, .rs or /mod.
#
# 1. Split each file into words, leaving out comments and the tests at its end.
# 2. Collect each path, with the groups in `use a::{b, c}` spelled out.
# 3. A `pub use` only passes a name on. So it is no import, and a path through it is followed to
#    the file that defines the name.
# 4. A format's codec and `Image` are each one type, defined in a folder's mod.rs, whose methods are
#    spread over that folder. A path from one of those files to that mod.rs is left out.

function parent(module) { return sub(/\/[^\/]*$/, "", module) ? module : "lib" }
function child(module, name) { return module == "lib" ? name : module "/" name }

# The module that defines what `path` means inside `module`. For another crate's name, that is `module`.
function resolve(module, path,    names, count, at, next_module) {
    count = split(path, names, "::")
    for (at = 1; at <= count; at++) {
        next_module = child(module, names[at])
        if (names[at] == "crate") module = "lib"
        else if (names[at] == "super") module = parent(module)
        else if (next_module in modules) module = next_module
        else if ((module, names[at]) in passed_on) return resolve(module, passed_on[module, names[at]])
        else break
    }
    return module
}

function end_path() {
    if (path ~ /::/ && is_public) passed_on[module, last_name] = path
    else if (path ~ /::/) { importers[++paths] = module; imported[paths] = path }
    path = ""
}

function take(word) {
    if (word == "::") {
        path = path word
    } else if (word ~ /^[A-Za-z_]/) {
        if (path !~ /::$/) { end_path(); path = groups[depth] }
        if (word == "use") path = ""
        else { path = path word; last_name = word }
    } else if (word == "{" && path ~ /::$/) {
        groups[++depth] = path
        path = ""
    } else {
        end_path()
        if (word == "}" && depth) depth--
        if (word == ";") is_public = 0
    }
}

FNR == 1 {
    module = FILENAME
    gsub(/^src\/|(\/mod)?\.rs$/, "", module)
    modules[module]
    in_tests = 0
}
/^mod tests/ { in_tests = 1 }
!in_tests {
    line = $0
    sub(/\/\/.*/, "", line)
    if (sub(/^pub(\([a-z :]+\))? use /, "", line)) is_public = 1
    gsub(/::|[^A-Za-z0-9_: ]/, " & ", line)
    count = split(line, words, " ")
    for (at = 1; at <= count; at++) take(words[at])
}

END {
    for (at = 1; at <= paths; at++) {
        definer = resolve(importers[at], imported[at])
        is_one_type = definer ~ /^(image|format\/[^\/]*)$/ && index(importers[at], definer "/") == 1
        if (!is_one_type) print importers[at], definer
    }
}
