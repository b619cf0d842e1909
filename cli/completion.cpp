#include "cli/completion.h"

#include <fmt/core.h>

#include <algorithm>

#include "base/error.h"
#include "cli/client.h"
#include "cli/commands.h"

namespace sla2::cli {
namespace {

constexpr auto kConnectLimit = std::chrono::milliseconds(1000);
constexpr int kEndedJobs = 20;

// Bash's own list of words splits an address at its colon, so the line is split anew.
const std::map<std::string, std::string> kScripts{
    {"bash", R"sh(_sla2() {
  local line=${COMP_LINE:0:COMP_POINT} words
  read -ra words <<< "$line"
  [[ $line == *' ' ]] && words+=('')
  mapfile -t COMPREPLY < <("$1" __complete "${words[@]:1}" 2> /dev/null)
}
complete -o default -o filenames -F _sla2 sla2
)sh"},
    {"fish", R"sh(function __sla2_complete
  set -l words (commandline -opc)
  set -l current (commandline -ct)
  set -l found ($words[1] __complete $words[2..-1] "$current" 2> /dev/null)
  if set -q found[1]
    printf '%s\n' $found
  else
    __fish_complete_path "$current"
  end
end
complete -c sla2 -f -a '(__sla2_complete)'
)sh"},
    {"zsh", R"sh(_sla2() {
  local -a found
  found=(${(f)"$("${words[1]}" __complete "${(@)words[2,CURRENT]}" 2> /dev/null)"})
  if (( ${#found} )); then compadd -a found; else _files; fi
}
compdef _sla2 sla2
)sh"},
};

std::vector<std::string> values_of(const std::string& positional, const RemoteFlags& coordinator) {
  if (positional == "shell") return shell_names();
  std::vector<std::string> values;
  if (positional == "id") {
    const v1::ListJobsResponse list = Client(resolve_remote(coordinator), kConnectLimit).jobs(kEndedJobs);
    for (const v1::JobSummary& job : list.jobs()) values.push_back(job.id());
  } else if (positional == "worker") {
    const v1::ListWorkersResponse list = Client(resolve_remote(coordinator), kConnectLimit).workers();
    for (const v1::WorkerSummary& summary : list.workers()) values.push_back(summary.worker().name());
  }
  return values;
}

std::vector<std::string> candidates(const Syntax& syntax, const std::vector<std::string>& words,
                                    RemoteFlags& coordinator) {
  std::vector<std::string> found;
  const bool wants_flag = words.back().starts_with('-');
  // A command within another, such as "users add", has both words as its name.
  std::string name;
  size_t at = 0;
  const auto below = [&](const std::string& word) { return name.empty() ? word : name + ' ' + word; };
  while (at + 1 < words.size() && syntax.contains(below(words[at]))) name = below(words[at++]);
  if (at == 0 && words.size() > 1) return found;
  if (at + 1 == words.size() && !wants_flag) {
    const std::string prefix = below("");
    for (const auto& [other, parameters] : syntax) {
      if (other.starts_with(prefix) && other.find(' ', prefix.size()) == std::string::npos) {
        found.push_back(other.substr(prefix.size()));
      }
    }
    if (!found.empty()) return found;
  }
  const auto command = syntax.find(name);

  for (; at + 1 < words.size(); ++at) {
    const auto flag = std::ranges::find(command->second, words[at], &Parameter::name);
    if (flag == command->second.end() || !words[at].starts_with('-')) continue;
    if (flag->takes_value && at + 2 == words.size()) return found;
    if (flag->name == "--coordinator") coordinator.address = words[at + 1];
    if (flag->name == "--credentials") coordinator.credentials = words[at + 1];
    if (flag->name == "--insecure") coordinator.insecure = true;
  }
  for (const Parameter& parameter : command->second) {
    if (parameter.name.starts_with('-') != wants_flag) continue;
    if (!wants_flag) return values_of(parameter.name, coordinator);
    found.push_back(parameter.name);
  }
  return found;
}

}  // namespace

std::vector<std::string> shell_names() {
  std::vector<std::string> names;
  names.reserve(kScripts.size());
  for (const auto& [name, script] : kScripts) names.push_back(name);
  return names;
}

int print_completion(const Arguments& arguments) {
  fmt::print("{}", kScripts.at(arguments.shell));
  return kExitDone;
}

int complete(const Syntax& syntax, const std::vector<std::string>& words, RemoteFlags coordinator) {
  for (const std::string& candidate : candidates(syntax, words, coordinator)) {
    if (!candidate.empty() && candidate.starts_with(words.back())) fmt::print("{}\n", candidate);
  }
  return kExitDone;
}

}  // namespace sla2::cli
