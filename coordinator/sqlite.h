#pragma once

#include <cstdint>
#include <functional>
#include <initializer_list>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <string_view>
#include <variant>

struct sqlite3;
struct sqlite3_stmt;

namespace sla2::coordinator {

/// A connection to SQLite, which threads use in turn. Errors are std::runtime_error and name the file.
class Database {
 public:
  struct Blob {
    std::string_view bytes;
  };
  using Value = std::variant<std::nullptr_t, int64_t, std::string_view, Blob>;
  using Values = std::initializer_list<Value>;

  class Row {
   public:
    explicit Row(sqlite3_stmt* statement) : statement_(statement) {}
    bool is_null(int column) const;
    int64_t integer(int column) const;
    /// Or the bytes of a blob.
    std::string text(int column) const;

   private:
    sqlite3_stmt* statement_;
  };

  /// Opens or creates a file, or ":memory:".
  explicit Database(std::string path);

  /// Runs statements that take no values.
  void script(const std::string& sql);

  /// Runs one statement, with `values` for its parameters, and passes each row on.
  void run(const char* sql, Values values = {}, const std::function<void(const Row&)>& on_row = {});

  /// The first column of the statement's last row, or 0.
  int64_t integer(const char* sql, Values values = {});

  /// All of `body` or none of it. Unless `durable`, a power cut may undo it; the death of the process does not.
  void transaction(bool durable, const std::function<void()>& body);

  /// All statements of `body` see the database as it was at one moment.
  void snapshot(const std::function<void()>& body);

 private:
  struct Close {
    void operator()(sqlite3* connection) const;
    void operator()(sqlite3_stmt* statement) const;
  };

  void enclose(const char* begin, const std::function<void()>& body);
  void check(int result) const;

  std::recursive_mutex mutex_;
  std::string path_;
  std::unique_ptr<sqlite3, Close> connection_;
  std::map<std::string, std::unique_ptr<sqlite3_stmt, Close>, std::less<>> prepared_;
};

}  // namespace sla2::coordinator
