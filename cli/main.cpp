#include <cstdio>
#include <map>

#include "base/descriptor.h"
#include "base/text.h"
#include "cli/client.h"
#include "cli/commands.h"
#include "cli/completion.h"
#include "job/preflight/rerun_flags.h"
#include "rpc/command_line.h"
#include "rpc/worker_limits.h"
#include "worker/agent/keeper.h"

namespace sla2::cli {
namespace {

constexpr const char* kName = "sla2";

/// The commands that need LibTorch, with their help. The engine reads their arguments.
const std::map<std::string, std::string> kEngineCommands{
    {"bench", "Measure this machine's speed"},
    {"data", "List a job's clips, and why any is not used"},
    {"export", "Write a model that stands alone, from a run or any of its checkpoints"},
    {"sample", "Generate a video from a model, a run or a checkpoint"},
    {"selftest", "Test this machine's GPUs, and print a report"},
};

/// protobuf carries only valid UTF-8.
std::string check_text(const std::string& text) { return printable(text) == text ? "" : "it is not plain text"; }

class CommandLine {
 public:
  CommandLine() {
    CLI::App& run = with_job_file(add("run", "Run a job on this machine. Run again, it resumes", run_job));
    run.add_option("--slots", arguments_.slots, "The most ranks at once. Default: the GPUs, or the job's ranks")
        ->check(CLI::Range(1, kMostSlots));
    run.add_option("--engine", arguments_.engine, "The engine. Default: sla2-engine beside this program")
        ->type_name("PATH");
    add_metrics(run, arguments_.metrics);
    add_address(run, "--web", arguments_.web, "Serve a web page of the job here; port 0 picks a free one");
    with_json(with_verbose(run));

    with_json(with_job_file(add("check", "Validate a job, and print what running it would do and need", check_job)));

    CLI::App& clean = with_json(add("clean", "Remove what a finished job no longer needs", clean_output));
    clean.add_option("run", arguments_.folder, "The job's output folder")->type_name("DIR")->required();
    clean.add_flag("--all", arguments_.all,
                   "Also the last checkpoints, so that it cannot be continued, and sampled clips");
    clean.add_flag("--dry-run", arguments_.dry_run, "Only say what would go");

    CLI::App& submit = with_json(with_job_file(add_remote("submit", "Queue a job, and print its id", submit_job)));
    submit.add_flag("--replace", arguments_.replace,
                    "Save and stop the job that has the output folder, and go on from there");
    submit.add_flag("--upload", arguments_.upload,
                    "Send the inputs that are on this machine, and keep the output in your home on the cluster");
    submit
        .add_option("--request-id", arguments_.request_id, "A submit that repeats this text gets the first one's job")
        ->check(check_text);

    CLI::App& fetch = with_json(with_id(add_remote("fetch", "Copy a job's results to this machine", fetch_results)));
    fetch.add_option("folder", arguments_.folder, "Where to put them")->type_name("DIR")->required();
    fetch
        .add_option("part", arguments_.parts,
                    "report, or a file or folder of the job's output. Default: report samples model")
        ->check(check_text);

    with_json(add_remote("list", "List jobs", list_jobs))
        .add_option("--ended", arguments_.ended, "The most jobs to list of those that have ended")
        ->capture_default_str()
        ->check(CLI::Range(0, kMostEnded));

    with_json(with_id(add_remote("show", "Show a job's tasks, and why they wait or failed", show_job)));

    CLI::App& logs = with_id(add_remote("logs", "Print a job's log", print_log));
    logs.add_flag("-f,--follow", arguments_.follow, "Go on until the job has ended");
    logs.add_option("--tail", arguments_.tail, "Start this many lines before the end")->check(CLI::Range(0, 1'000'000));
    logs.add_option("--task", arguments_.task, "Only this task's lines")->check(check_text);
    logs.add_option("--rank", arguments_.rank, "Only this rank's lines")->check(CLI::Range(0, kMostSlots - 1));

    with_json(with_verbose(with_id(add_remote("wait", "Show a job's progress until it has ended", wait_for_job))));

    with_json(with_id(add_remote("cancel", "End a job, and wait for its ranks to save", cancel_job)))
        .add_flag("--force", arguments_.force, "Kill the ranks without letting them save");

    with_json(with_id(add_remote("pause", "Make a job save and give up its slots until it is resumed", pause_job)));
    with_json(with_id(add_remote("resume", "Put a paused job back in the queue", resume_job)));
    with_json(with_id(add_remote("priority", "Change the priority of a queued or running job", set_priority)))
        .add_option("priority", arguments_.priority, "A higher one goes first")
        ->required();

    with_json(add_remote("usage", "Print the slot-hours of jobs and users", print_usage))
        .add_option("--days", arguments_.days, "Leave out the jobs that ended more than this many days ago")
        ->capture_default_str()
        ->check(CLI::Range(0, 36'500));

    add_remote("backup", "Copy the coordinator's state to a file on this machine", back_up)
        .add_option("file", arguments_.backup, "For sla2-coordinator --restore")
        ->type_name("FILE")
        ->required();

    with_json(add_remote("workers", "List workers", list_workers));
    with_worker(add_remote("drain", "Move all ranks off a worker, and give it no others", drain_worker));
    with_worker(add_remote("cordon", "Give a worker no new tasks, and let those that it has finish", cordon_worker));
    with_worker(
        add_remote("undrain", "Put a worker that is drained, cordoned or set aside back in service", undrain_worker));

    add_user_commands();

    CLI::App& credentials = add("credentials", "Make a cluster's certificate and tokens", create_credentials);
    credentials.add_option("folder", arguments_.folder, "Where to put them")->type_name("DIR")->required();
    credentials.add_option("--host", arguments_.hosts, "A name or IP address of the coordinator; may be repeated")
        ->type_name("HOST")
        ->allow_extra_args(false);

    add("completion", "Print the script that completes sla2's commands in a shell", print_completion)
        .add_option("shell", arguments_.shell, "The shell")
        ->required()
        ->check(CLI::IsMember(shell_names()));

    for (const auto& [name, help] : kEngineCommands) app_.add_subcommand(name, help);
    app_.require_subcommand(0, 1);
  }

  int execute(int argc, char** argv) {
    if (argc > 1 && kEngineCommands.contains(argv[1])) become_engine(argv);
    if (argc > 2 && std::string_view(argv[1]) == kCompleteCommand) {
      return complete(syntax(), {argv + 2, argv + argc}, arguments_.coordinator);
    }
    if (const auto status = parse_arguments(app_, argc, argv)) return *status;
    for (const auto& [command, action] : actions_) {
      if (!command->parsed()) continue;
      const int status = action(arguments_);
      checked(std::fflush(stdout), "cannot write the result");
      return status;
    }
    std::fputs(app_.help().c_str(), stderr);
    return kExitBadInput;
  }

 private:
  using Action = int (*)(const Arguments&);

  void add_user_commands() {
    with_json(add_remote("whoami", "Print your name, role, quota and home folder", print_caller));
    CLI::App* users = app_.add_subcommand("users", "Add, change, remove and list users")->require_subcommand(1);
    CLI::App& add = with_json(add_remote("add", "Make a user, and print their token", add_user, users));
    CLI::App& set = with_json(add_remote("set", "Change a user's role, quota or token", update_user, users));
    CLI::App& remove = add_remote("remove", "End a user's token; their jobs and files stay", remove_user, users);
    with_json(add_remote("list", "List users", list_users, users));
    for (CLI::App* command : {&add, &set, &remove}) {
      command->add_option("name", arguments_.user, "The user's name")->required()->check(check_text);
      if (command == &remove) continue;
      command->add_option("--role", arguments_.role, "viewer, user or admin")->required(command == &add);
      command->add_option("--slots", arguments_.slots, "The most slots that their jobs hold at once")
          ->check(CLI::Range(1, 1'000'000));
      command->add_option("--out", arguments_.folder, "Also make their folder for --credentials")->type_name("DIR");
    }
    set.add_flag("--no-quota", arguments_.no_quota, "Let their jobs hold any number of slots")->excludes("--slots");
    set.get_option("--out")->needs(
        set.add_flag("--new-token", arguments_.new_token, "End their token and print another, also after `remove`"));
  }

  Syntax syntax() {
    Syntax commands{{"", {{"--help"}, {"--version"}}}};
    add_syntax(app_, "", commands);
    return commands;
  }

  static void add_syntax(const CLI::App& parent, const std::string& prefix, Syntax& commands) {
    for (const CLI::App* command : parent.get_subcommands({})) {
      const std::string name = prefix + command->get_name();
      std::vector<Parameter>& parameters = commands[name];
      for (const CLI::Option* option : command->get_options()) {
        parameters.push_back({option->get_name(), option->get_expected_min() > 0});
      }
      add_syntax(*command, name + ' ', commands);
    }
  }

  CLI::App& add(const std::string& name, const std::string& help, Action action, CLI::App* parent = nullptr) {
    return *actions_.emplace_back((parent != nullptr ? *parent : app_).add_subcommand(name, help), action).first;
  }

  CLI::App& add_remote(const std::string& name, const std::string& help, Action action, CLI::App* parent = nullptr) {
    CLI::App& command = add(name, help, action, parent);
    sla2::add_remote(command, arguments_.coordinator, "user");
    return command;
  }

  CLI::App& with_job_file(CLI::App& command) {
    command.add_option("job", arguments_.job_file, "The job file")->type_name("JOB.yaml")->required();
    // CLI11 would take the job file for a second value, and split one that is written as a list.
    command
        .add_option_function<std::string>(
            "--set", [this](const std::string& text) { arguments_.overrides.push_back(text); },
            "Change a setting of the job file; may be repeated")
        ->type_name("KEY.PATH=VALUE")
        ->trigger_on_parse();
    add_rerun_flags(command, arguments_.rerun);
    return command;
  }

  CLI::App& with_id(CLI::App& command) {
    command.add_option("id", arguments_.id, "The job's id, the start of that, or its name")
        ->required()
        ->check(check_text);
    return command;
  }

  CLI::App& with_worker(CLI::App& command) {
    command.add_option("worker", arguments_.worker, "The worker's name")->required()->check(check_text);
    return command;
  }

  CLI::App& with_json(CLI::App& command) {
    command.add_flag("--json", arguments_.json, "Print the result as one JSON object");
    return command;
  }

  CLI::App& with_verbose(CLI::App& command) {
    command.add_flag("-v,--verbose", arguments_.verbose, "Show every line of the log, not just the warnings");
    return command;
  }

  CLI::App app_{"Converts a Wan video model to SLA2 sparse attention.", kName};
  Arguments arguments_;
  std::vector<std::pair<CLI::App*, Action>> actions_;
};

}  // namespace
}  // namespace sla2::cli

int main(int argc, char** argv) {
  if (sla2::agent::is_keeper(argc, argv)) return sla2::agent::keep(argv);
  return sla2::run_program(sla2::cli::kName, [&] { return sla2::cli::CommandLine().execute(argc, argv); });
}
