#include "coordinator/sqlite.h"

#include <fmt/core.h>
#include <sqlite3.h>

#include <stdexcept>

namespace sla2::coordinator {
namespace {

int bind(sqlite3_stmt* statement, int index, const Database::Value& value) {
  if (const auto* number = std::get_if<int64_t>(&value)) return sqlite3_bind_int64(statement, index, *number);
  if (const auto* text = std::get_if<std::string_view>(&value)) {
    return sqlite3_bind_text64(statement, index, text->empty() ? "" : text->data(), text->size(), SQLITE_STATIC,
                               SQLITE_UTF8);
  }
  if (const auto* blob = std::get_if<Database::Blob>(&value)) {
    const std::string_view bytes = blob->bytes;
    return sqlite3_bind_blob64(statement, index, bytes.empty() ? "" : bytes.data(), bytes.size(), SQLITE_STATIC);
  }
  return sqlite3_bind_null(statement, index);
}

}  // namespace

bool Database::Row::is_null(int column) const { return sqlite3_column_type(statement_, column) == SQLITE_NULL; }

int64_t Database::Row::integer(int column) const { return sqlite3_column_int64(statement_, column); }

std::string Database::Row::text(int column) const {
  const auto* start = static_cast<const char*>(sqlite3_column_blob(statement_, column));
  return {start, start + sqlite3_column_bytes(statement_, column)};
}

void Database::Close::operator()(sqlite3* connection) const { sqlite3_close_v2(connection); }

void Database::Close::operator()(sqlite3_stmt* statement) const { sqlite3_finalize(statement); }

Database::Database(std::string path) : path_(std::move(path)) {
  sqlite3* connection = nullptr;
  const int result = sqlite3_open(path_.c_str(), &connection);
  connection_.reset(connection);
  check(result);
  // An operator's sqlite3 shell or backup may hold a lock for a moment.
  check(sqlite3_busy_timeout(connection, 1000));
}

void Database::script(const std::string& sql) {
  const std::scoped_lock lock(mutex_);
  check(sqlite3_exec(connection_.get(), sql.c_str(), nullptr, nullptr, nullptr));
}

void Database::run(const char* sql, Values values, const std::function<void(const Row&)>& on_row) {
  const std::scoped_lock lock(mutex_);
  auto found = prepared_.find(sql);
  if (found == prepared_.end()) {
    sqlite3_stmt* prepared = nullptr;
    check(sqlite3_prepare_v2(connection_.get(), sql, -1, &prepared, nullptr));
    found = prepared_.emplace(sql, prepared).first;
  }
  const std::unique_ptr<sqlite3_stmt, decltype(&sqlite3_reset)> statement(found->second.get(), sqlite3_reset);
  int index = 0;
  for (const Value& value : values) check(bind(statement.get(), ++index, value));
  int result = SQLITE_OK;
  while ((result = sqlite3_step(statement.get())) == SQLITE_ROW) {
    if (on_row) on_row(Row(statement.get()));
  }
  if (result != SQLITE_DONE) check(result);
}

int64_t Database::integer(const char* sql, Values values) {
  int64_t result = 0;
  run(sql, values, [&](const Row& row) { result = row.integer(0); });
  return result;
}

void Database::transaction(bool durable, const std::function<void()>& body) {
  const std::scoped_lock lock(mutex_);
  script(durable ? "PRAGMA synchronous = FULL" : "PRAGMA synchronous = NORMAL");
  enclose("BEGIN IMMEDIATE", body);
}

void Database::snapshot(const std::function<void()>& body) { enclose("BEGIN", body); }

void Database::enclose(const char* begin, const std::function<void()>& body) {
  const std::scoped_lock lock(mutex_);
  run(begin);
  try {
    body();
    run("COMMIT");
  } catch (...) {
    // This fails, harmlessly, after the errors on which SQLite rolls back by itself.
    sqlite3_exec(connection_.get(), "ROLLBACK", nullptr, nullptr, nullptr);
    throw;
  }
}

void Database::check(int result) const {
  if (result != SQLITE_OK) throw std::runtime_error(fmt::format("{}: {}", path_, sqlite3_errmsg(connection_.get())));
}

}  // namespace sla2::coordinator
