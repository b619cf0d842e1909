#include "model/files/pickle.h"

#include <fmt/core.h>

#include <algorithm>
#include <deque>
#include <functional>
#include <numeric>
#include <span>
#include <vector>

#include "model/files/limits.h"

namespace sla2::model {
namespace {

// The part of the pickle protocol that torch.save uses for tensors and containers.
enum class Opcode : unsigned char {
  kMark = '(',
  kEmptyTuple = ')',
  kStop = '.',
  kFloat = 'G',
  kInt4 = 'J',
  kInt1 = 'K',
  kInt2 = 'M',
  kNone = 'N',
  kPersistentId = 'Q',
  kReduce = 'R',
  kString4 = 'X',
  kEmptyList = ']',
  kAppend = 'a',
  kBuild = 'b',
  kGlobal = 'c',
  kAppendAll = 'e',
  kGet1 = 'h',
  kGet4 = 'j',
  kPut1 = 'q',
  kPut4 = 'r',
  kSetItem = 's',
  kTuple = 't',
  kSetAllItems = 'u',
  kEmptyDict = '}',
  kProtocol = 0x80,
  kTuple1 = 0x85,
  kTuple2 = 0x86,
  kTuple3 = 0x87,
  kTrue = 0x88,
  kFalse = 0x89,
  kLong = 0x8a,
  kString1 = 0x8c,
  kStackGlobal = 0x93,
  kMemoize = 0x94,
  kFrame = 0x95,
};

enum class Kind { kScalar, kInteger, kString, kSequence, kDict, kFunction, kElementType, kStorage, kTensor };

struct Value {
  Kind kind = Kind::kScalar;
  int64_t integer = 0;
  // A string, a function's name, or the element type of a type or storage.
  std::string_view text;
  // A dict's keys and values alternate.
  std::vector<Value*> items;
  Extent storage;
  const StoredTensor* tensor = nullptr;
};

[[noreturn]] void damaged() { throw FormatError("its list of contents is damaged"); }

const Value& expect(const Value* value, Kind kind) {
  if (value->kind != kind) damaged();
  return *value;
}

std::vector<int64_t> integers(const Value* value) {
  std::vector<int64_t> result;
  for (const Value* item : expect(value, Kind::kSequence).items) result.push_back(expect(item, Kind::kInteger).integer);
  return result;
}

Value allowed_global(std::string_view module, std::string_view name) {
  static const std::map<std::string_view, Value> kAllowed = {
      {"collections.OrderedDict", {.kind = Kind::kFunction, .text = "dict"}},
      {"torch._utils._rebuild_tensor_v2", {.kind = Kind::kFunction, .text = "tensor"}},
      {"torch._utils._rebuild_tensor_v3", {.kind = Kind::kFunction, .text = "typed tensor"}},
      {"torch._utils._rebuild_parameter", {.kind = Kind::kFunction, .text = "parameter"}},
      {"torch.storage.UntypedStorage", {.kind = Kind::kElementType, .text = "U8"}},
      {"torch.BoolStorage", {.kind = Kind::kElementType, .text = "BOOL"}},
      {"torch.ByteStorage", {.kind = Kind::kElementType, .text = "U8"}},
      {"torch.CharStorage", {.kind = Kind::kElementType, .text = "I8"}},
      {"torch.ShortStorage", {.kind = Kind::kElementType, .text = "I16"}},
      {"torch.IntStorage", {.kind = Kind::kElementType, .text = "I32"}},
      {"torch.LongStorage", {.kind = Kind::kElementType, .text = "I64"}},
      {"torch.HalfStorage", {.kind = Kind::kElementType, .text = "F16"}},
      {"torch.BFloat16Storage", {.kind = Kind::kElementType, .text = "BF16"}},
      {"torch.FloatStorage", {.kind = Kind::kElementType, .text = "F32"}},
      {"torch.DoubleStorage", {.kind = Kind::kElementType, .text = "F64"}},
      {"torch.float8_e4m3fn", {.kind = Kind::kElementType, .text = "F8_E4M3"}},
      {"torch.float8_e5m2", {.kind = Kind::kElementType, .text = "F8_E5M2"}}};
  const std::string full_name = fmt::format("{}.{}", excerpt(module), excerpt(name));
  const auto found = kAllowed.find(full_name);
  if (found == kAllowed.end()) {
    throw FormatError(
        fmt::format("it refers to {}, and only tensors and containers are read; save just its tensors", full_name));
  }
  return found->second;
}

class Unpickler {
 public:
  Unpickler(std::string_view pickle, FindStorage find_storage)
      : rest_(pickle), find_storage_(std::move(find_storage)) {}

  std::map<std::string, StoredTensor> run() {
    size_t instructions = 0;
    for (auto opcode = Opcode(take_number(1)); opcode != Opcode::kStop; opcode = Opcode(take_number(1))) {
      // Each adds one value, mark or reference at most.
      if (++instructions > kMostPickleInstructions)
        throw FormatError(
            fmt::format("its pickle has more instructions than the limit of {}", kMostPickleInstructions));
      execute(opcode);
    }
    std::map<std::string, StoredTensor> found;
    collect(*pop(), "", 0, found);
    return found;
  }

 private:
  std::string_view take(size_t count) {
    if (count > rest_.size()) damaged();
    const std::string_view bytes = rest_.substr(0, count);
    rest_.remove_prefix(count);
    return bytes;
  }

  std::string_view take_line() {
    const std::string_view line = take(rest_.find('\n'));
    take(1);
    return line;
  }

  uint64_t take_number(size_t bytes) {
    uint64_t number = 0;
    for (size_t byte = 0; byte < bytes; ++byte) number |= uint64_t{static_cast<unsigned char>(take(1)[0])} << 8 * byte;
    return number;
  }

  void push_signed(size_t bytes) {
    if (bytes > sizeof(int64_t)) {
      // Too large for a size, but harmless as a seed or a count beside the tensors.
      take(bytes);
      return push({});
    }
    uint64_t bits = take_number(bytes);
    const bool is_negative = bytes > 0 && bits >> (8 * bytes - 1) != 0;
    if (is_negative) bits |= ~uint64_t{0} << (8 * bytes - 1);
    push({.kind = Kind::kInteger, .integer = static_cast<int64_t>(bits)});
  }

  void push(Value value) { stack_.push_back(&values_.emplace_back(std::move(value))); }

  Value* top() {
    if (stack_.empty()) damaged();
    return stack_.back();
  }

  std::vector<Value*> pop(size_t count) {
    if (count > stack_.size()) damaged();
    std::vector<Value*> items(stack_.end() - static_cast<ptrdiff_t>(count), stack_.end());
    stack_.resize(stack_.size() - count);
    return items;
  }

  Value* pop() { return pop(1).front(); }

  std::vector<Value*> pop_to_mark() {
    if (marks_.empty() || marks_.back() > stack_.size()) damaged();
    const size_t count = stack_.size() - marks_.back();
    marks_.pop_back();
    return pop(count);
  }

  void extend(Kind kind, const std::vector<Value*>& items) {
    if (top()->kind != kind || (kind == Kind::kDict && items.size() % 2 != 0)) damaged();
    top()->items.insert(top()->items.end(), items.begin(), items.end());
  }

  void remember(uint64_t key) { memo_[key] = top(); }

  void recall(uint64_t key) {
    if (!memo_.contains(key)) damaged();
    stack_.push_back(memo_[key]);
  }

  // The id is ("storage", type, key, device, elements). The device is of no matter: all storages are in the file.
  void push_storage(const Value* id) {
    const std::vector<Value*>& fields = expect(id, Kind::kSequence).items;
    if (fields.size() != 5 || expect(fields[0], Kind::kString).text != "storage") damaged();
    const std::string_view key = expect(fields[2], Kind::kString).text;
    check_tensor_name(key);
    push({.kind = Kind::kStorage,
          .text = expect(fields[1], Kind::kElementType).text,
          .storage = find_storage_(std::string(key))});
  }

  // The arguments start with the storage, the offset in it, the shape and the strides.
  void push_tensor(std::span<Value* const> arguments, std::string_view type) {
    const Extent storage = expect(arguments[0], Kind::kStorage).storage;
    const int64_t first = expect(arguments[1], Kind::kInteger).integer;
    StoredTensor tensor{.type = std::string(type), .shape = integers(arguments[2]), .strides = integers(arguments[3])};
    tensor.bytes = extent_in_bytes(tensor);
    const int64_t size = element_size(type);
    if (first < 0 || first > storage.bytes / size || tensor.bytes > storage.bytes - first * size) {
      throw FormatError("a tensor reaches outside its storage");
    }
    // Strides of zero would let a few bytes ask for any amount of memory.
    if (std::reduce(tensor.shape.begin(), tensor.shape.end(), size, std::multiplies()) > tensor.bytes) {
      throw FormatError("a tensor has more elements than are stored");
    }
    tensor.offset = storage.offset + first * size;
    push({.kind = Kind::kTensor, .tensor = &tensors_.emplace_back(std::move(tensor))});
  }

  void push_result(const std::vector<Value*>& call) {
    const std::string_view function = expect(call[0], Kind::kFunction).text;
    const std::vector<Value*>& arguments = expect(call[1], Kind::kSequence).items;
    if (function == "dict" && arguments.empty()) return push({.kind = Kind::kDict});
    if (function == "parameter" && arguments.size() == 3) return push(expect(arguments[0], Kind::kTensor));
    if (function == "tensor" && arguments.size() == 6) return push_tensor(arguments, arguments[0]->text);
    if (function == "typed tensor" && arguments.size() == 7) {
      return push_tensor(arguments, expect(arguments[6], Kind::kElementType).text);
    }
    damaged();
  }

  void push_global(const std::vector<Value*>& names) {
    push(allowed_global(expect(names[0], Kind::kString).text, expect(names[1], Kind::kString).text));
  }

  void execute(Opcode opcode) {
    switch (opcode) {
      case Opcode::kProtocol:
        return void(take(1));
      case Opcode::kFrame:
        return void(take(8));
      case Opcode::kMark:
        return marks_.push_back(stack_.size());
      case Opcode::kFloat:
        take(8);
        [[fallthrough]];
      case Opcode::kNone:
      case Opcode::kTrue:
      case Opcode::kFalse:
        return push({});
      case Opcode::kInt1:
      case Opcode::kInt2:
        return push({.kind = Kind::kInteger, .integer = int64_t(take_number(opcode == Opcode::kInt1 ? 1 : 2))});
      case Opcode::kInt4:
      case Opcode::kLong:
        return push_signed(opcode == Opcode::kInt4 ? 4 : take_number(1));
      case Opcode::kString1:
      case Opcode::kString4:
        return push({.kind = Kind::kString, .text = take(take_number(opcode == Opcode::kString1 ? 1 : 4))});
      case Opcode::kEmptyDict:
        return push({.kind = Kind::kDict});
      case Opcode::kEmptyList:
      case Opcode::kEmptyTuple:
        return push({.kind = Kind::kSequence});
      case Opcode::kTuple1:
      case Opcode::kTuple2:
      case Opcode::kTuple3:
        return push({.kind = Kind::kSequence, .items = pop(size_t(opcode) - size_t(Opcode::kTuple1) + 1)});
      case Opcode::kTuple:
        return push({.kind = Kind::kSequence, .items = pop_to_mark()});
      case Opcode::kAppend:
      case Opcode::kAppendAll:
        return extend(Kind::kSequence, opcode == Opcode::kAppend ? pop(1) : pop_to_mark());
      case Opcode::kSetItem:
      case Opcode::kSetAllItems:
        return extend(Kind::kDict, opcode == Opcode::kSetItem ? pop(2) : pop_to_mark());
      case Opcode::kPut1:
      case Opcode::kPut4:
        return remember(take_number(opcode == Opcode::kPut1 ? 1 : 4));
      case Opcode::kMemoize:
        return remember(memo_.size());
      case Opcode::kGet1:
      case Opcode::kGet4:
        return recall(take_number(opcode == Opcode::kGet1 ? 1 : 4));
      case Opcode::kGlobal: {
        const std::string_view module = take_line();
        return push(allowed_global(module, take_line()));
      }
      case Opcode::kStackGlobal:
        return push_global(pop(2));
      case Opcode::kPersistentId:
        return push_storage(pop());
      case Opcode::kReduce:
        return push_result(pop(2));
      case Opcode::kBuild:
        // A state_dict carries its modules' versions as an attribute, which nothing here needs.
        pop();
        return void(expect(top(), Kind::kDict));
      default:
        throw FormatError(fmt::format("it uses pickle instruction {:#04x}, and only tensors and containers are read",
                                      static_cast<int>(opcode)));
    }
  }

  // Shared references let a small pickle stand for an immense tree.
  void collect(const Value& value, const std::string& name, size_t depth, std::map<std::string, StoredTensor>& found) {
    if (depth > kDeepestNesting) {
      throw FormatError(fmt::format("its containers are in a circle, or nested more deeply than the limit of {} levels",
                                    kDeepestNesting));
    }
    if (++visits_ > kMostPickleInstructions)
      throw FormatError(fmt::format("its containers have more values than the limit of {}", kMostPickleInstructions));
    check_tensor_name(name);
    if (value.kind == Kind::kTensor && !found.emplace(name, *value.tensor).second) {
      throw FormatError(fmt::format("it holds two tensors named '{}'", excerpt(name)));
    }
    check_tensor_count(found.size());
    const bool is_dict = value.kind == Kind::kDict;
    for (size_t item = is_dict ? 1 : 0; item < value.items.size(); item += is_dict ? 2 : 1) {
      const Value* const key = is_dict ? value.items[item - 1] : nullptr;
      const Kind kind = key == nullptr ? Kind::kScalar : key->kind;
      const std::string step = kind == Kind::kString
                                   ? std::string(key->text.substr(0, kLongestTensorName + 1))
                                   : std::to_string(kind == Kind::kInteger ? key->integer : int64_t(item));
      collect(*value.items[item], depth == 0 ? step : fmt::format("{}.{}", name, step), depth + 1, found);
    }
  }

  std::string_view rest_;
  FindStorage find_storage_;
  // These own all that the pointers below refer to, so circles and long chains are freed without recursion.
  std::deque<Value> values_;
  std::deque<StoredTensor> tensors_;
  std::vector<Value*> stack_;
  std::vector<size_t> marks_;
  std::map<uint64_t, Value*> memo_;
  size_t visits_ = 0;
};

}  // namespace

std::map<std::string, StoredTensor> parse_pickle(std::string_view pickle, const FindStorage& find_storage) {
  return Unpickler(pickle, find_storage).run();
}

}  // namespace sla2::model
