// From PTX statements to instructions that a thread can run. What is not known
// here is an error.
#pragma once

#include <array>
#include <cfenv>
#include <cmath>
#include <limits>
#include <type_traits>
#include <utility>

#include "machine.h"
#include "ptx.h"

namespace standin {

// Every operand is a register. Constants and addresses are registers that start
// with their value.
class Decoder {
public:
  std::vector<Bits> initial;

  explicit Decoder(const Text &text) : text_(text) {}

  int slot(const std::string &word) {
    const auto [found, is_new] = slots_.try_emplace(word, int(initial.size()));
    if (is_new)
      initial.push_back(literal(word));
    return found->second;
  }

  Instruction decode(const Statement &s) {
    Instruction found;
    if (!s.guard.empty()) {
      found.negated = s.guard[0] == '!';
      found.guard = slot(s.guard.substr(found.negated));
    }
    const bool exchanges = s.name == "shfl" || s.name == "vote";
    const bool jumps = s.name == "bra" || s.name == "call" || s.name == "ret";
    found.changes_course = exchanges || jumps || s.name == "bar";
    found.multiplies = s.name == "fma";
    found.accesses_memory = s.name == "ld" || s.name == "st";
    found.is_unwatched = found.accesses_memory && !is_private_or_watched(s);
    // CuPy's kernels need these. Ours must round as the CPU does.
    for (const char *inexact : {"ftz", "sat", "rz", "rm", "rp", "approx", "cc"})
      if (s.has(inexact) && text_.entry == "batched_expm")
        refuse(s);
    if (s.has("NaN") ||
        (s.has("sat") && (s.name != "cvt" || s.type(1) != "f32")))
      refuse(s);
    if (exchanges)
      exchange(s, found);
    else if (found.changes_course)
      found.run = control(s);
    else if (found.accesses_memory)
      found.run = access(s);
    else if (s.name == "mov" || s.name == "cvta")
      found.run = move(s);
    else if (s.name == "cvt")
      found.run = convert(s);
    else if (s.has("cc") || s.name == "addc" || s.name == "subc" ||
             s.name == "madc")
      found.run = with_carry(s);
    else
      found.run = typed(s, s.type(),
                        [&](auto zero) { return compute<decltype(zero)>(s); });
    if (!found.run)
      refuse(s);
    if (s.has("rz"))
      found.run = rounding(FE_TOWARDZERO, found.run);
    if (s.has("rm"))
      found.run = rounding(FE_DOWNWARD, found.run);
    if (s.has("rp"))
      found.run = rounding(FE_UPWARD, found.run);
    for (const Words &items : s.operands)
      for (const std::string &item : items) {
        if (item.find('%') == item.npos)
          continue;
        found.registers.push_back(slot(item));
        if (&items == &s.operands[0])
          found.results.push_back(slot(item));
      }
    return found;
  }

private:
  static Run rounding(int mode, Run run) {
    return [=](Thread *warp, Lanes lanes) {
      std::fesetround(mode);
      run(warp, lanes);
      std::fesetround(FE_TONEAREST);
    };
  }

  template <class T> static T flushed(T x) {
    if constexpr (std::is_same_v<T, float>)
      if (std::abs(x) < std::numeric_limits<T>::min())
        return std::copysign(T{}, x);
    return x;
  }

  template <class Function> static Run in_each_thread(Function function) {
    return [=](Thread *warp, Lanes lanes) {
      for_each(lanes, [&](int lane) { function(warp[lane]); });
    };
  }

  // For what needs only a thread's registers, which the compiler can then put
  // in vectors.
  template <class Function> static Run in_registers(Function function) {
    return [=](Thread *warp, Lanes lanes) {
      const Registers first = *warp;
      for_each(lanes, [=](int lane) { function(first.of_lane(lane)); });
    };
  }

  static bool is_private_or_watched(const Statement &s) {
    const bool is_whole_words =
        std::stoul(s.type().substr(1)) >= 8 * RaceDetector::word_bytes;
    return s.has("local") || s.has("param") ||
           (s.has("shared") && is_whole_words);
  }

  [[noreturn]] static void refuse(const Statement &s) {
    throw std::runtime_error("unknown instruction: " + s.text);
  }

  static Bits literal(const std::string &word) {
    if (word.size() > 2 && word[0] == '0' && (word[1] == 'f' || word[1] == 'd'))
      return std::stoull(word.substr(2), nullptr, 16);
    if (std::isdigit(word[0]) || word[0] == '-')
      return std::stoull(word, nullptr, 0);
    return 0xdeadbeefdeadbeef; // of a register that nothing has written
  }

  int operand(const Statement &s, int i) {
    return slot(s.operands.at(i).at(0));
  }

  template <class Make>
  static Run typed(const Statement &s, const std::string &type, Make make) {
    if (type == "f32")
      return make(float{});
    if (type == "f64")
      return make(double{});
    if (type == "s8")
      return make(std::int8_t{});
    if (type == "s16")
      return make(std::int16_t{});
    if (type == "s32")
      return make(std::int32_t{});
    if (type == "s64")
      return make(std::int64_t{});
    if (type == "u8" || type == "b8" || type == "pred")
      return make(std::uint8_t{});
    if (type == "u16" || type == "b16")
      return make(std::uint16_t{});
    if (type == "u32" || type == "b32")
      return make(std::uint32_t{});
    if (type == "u64" || type == "b64")
      return make(std::uint64_t{});
    refuse(s);
  }

  // Operand 0 becomes f of the further operands, read as these types.
  template <class... In, class F> Run apply(const Statement &s, F f) {
    if (s.operands.size() != 1 + sizeof...(In) || s.operands[0].size() != 1)
      refuse(s);
    return apply_at<In...>(s, f, std::index_sequence_for<In...>{});
  }
  template <class... In, class F, std::size_t... i>
  Run apply_at(const Statement &s, F f, std::index_sequence<i...>) {
    const int out = operand(s, 0), in[] = {operand(s, i + 1)...};
    if constexpr (std::is_same_v<decltype(f(In{}...)), float> ||
                  (std::is_same_v<In, float> || ...))
      if (s.has("ftz"))
        return in_registers([=](Registers r) {
          r.set(out, flushed(f(flushed(r.get<In>(in[i]))...)));
        });
    return in_registers(
        [=](Registers r) { r.set(out, f(r.get<In>(in[i])...)); });
  }

  // `call (result), function, (arguments)` tells the function where those lie,
  // and where to return.
  Run call(const Statement &s) {
    const int first =
        text_.labels.count(s.operands.at(0).at(0)) ? 1 : 2; // of the arguments
    const std::string &function = s.operands.at(first - 1).at(0);
    std::map<int, int>
        addresses; // the caller's register for each of the function's
    if (first == 2)
      addresses[slot(function + "func_retval0")] = operand(s, 0);
    for (int i = first; i < int(s.operands.size()); ++i)
      addresses[slot(function + "_param_" + std::to_string(i - first))] =
          operand(s, i);
    const int back = slot(function + "%back");
    const std::size_t start = text_.labels.at(function);
    return in_each_thread([=](Thread &t) {
      for (const auto &[own, given] : addresses)
        t.set(own, t.get<Bits>(given));
      t.set(back, std::exchange(t.next, start));
    });
  }

  // The long sums by which sines and cosines reduce a large argument.
  Run with_carry(const Statement &s) {
    if (s.type() != "u32")
      refuse(s);
    const bool takes = s.name.back() == 'c', gives = s.has("cc"),
               multiplies = s.name[0] == 'm';
    const int shift = s.has("hi") ? 32 : 0, sign = s.name[0] == 's' ? -1 : 1;
    const int out = operand(s, 0), a = operand(s, 1), b = operand(s, 2),
              carry = slot("%carry");
    const int addend = multiplies ? operand(s, 3) : b;
    return in_registers([=](Registers r) {
      const auto word = [&](int i) { return Bits(r.get<std::uint32_t>(i)); };
      const Bits first =
          multiplies ? std::uint32_t(word(a) * word(b) >> shift) : word(a);
      const Bits sum =
          first + sign * (word(addend) + (takes ? word(carry) : 0));
      r.set(out, std::uint32_t(sum));
      if (gives)
        r.set(carry, sum >> 32 & 1);
    });
  }

  Run control(const Statement &s) {
    if (s.name == "call")
      return call(s);
    if (s.name == "ret" && !s.function.empty()) {
      const int back = slot(s.function + "%back");
      return in_each_thread([=](Thread &t) { t.next = t.get<Bits>(back); });
    }
    if (s.name == "ret")
      return in_each_thread([](Thread &t) { t.state = Thread::done; });
    if (s.name == "bra") {
      const std::size_t target = text_.labels.at(s.operands.at(0).at(0));
      return in_each_thread([=](Thread &t) { t.next = target; });
    }
    if (s.operands.size() != 1)
      refuse(s);
    const int mask = s.has("warp") ? operand(s, 0) : slot("-1");
    const auto state =
        s.has("warp") ? Thread::at_warp_barrier : Thread::at_block_barrier;
    return in_each_thread([=](Thread &t) {
      require_whole_warp(t, mask);
      t.state = state;
      ++t.block.counts.barriers;
    });
  }

  static void require_whole_warp(const Thread &t, int mask) {
    if (t.get<std::uint32_t>(mask) != ~0u)
      throw Fault("only whole warps are modelled");
  }

  void exchange(const Statement &s, Instruction &found) {
    const bool negated = s.operands.at(1).at(0)[0] == '!';
    const int out = operand(s, 0), in = slot(s.operands[1][0].substr(negated));
    const int mask = slot(s.operands.back().at(0));
    found.run = in_each_thread([=](Thread &t) {
      require_whole_warp(t, mask);
      t.offered = t.get<std::uint32_t>(in) ^ negated;
      t.state = Thread::at_exchange;
    });
    if (s.has("any")) {
      found.exchange = [=](Thread *warp, Lanes lanes) {
        const bool any = std::any_of(warp, warp + warp_size,
                                     [](Thread &t) { return t.offered; });
        for_each(lanes, [&](int lane) { warp[lane].set(out, any); });
      };
      return;
    }
    if (!s.has("bfly") && !s.has("idx"))
      refuse(s);
    const bool butterfly = s.has("bfly");
    const int which = operand(s, 2), bounds = operand(s, 3);
    found.exchange = in_each_thread([=](Thread &t) {
      const int lane = t.id % warp_size, b = t.get<int>(which) & 31,
                c = t.get<int>(bounds);
      const int segment = c >> 8 & 31,
                last = (lane & segment) | (c & 31 & ~segment);
      const int source =
          butterfly ? lane ^ b : (lane & segment) | (b & ~segment);
      const Thread *warp = &t - lane;
      t.set(out, warp[source <= last ? source : lane].offered);
    });
  }

  Run access(const Statement &s) {
    const bool writes = s.name == "st", shared = s.has("shared");
    const Words &address = s.operands.at(!writes),
                &items = s.operands.at(writes);
    const int base = slot(address.at(0));
    const Bits offset = address.size() > 1 ? literal(address[1]) : 0;
    const std::size_t count = items.size();
    std::array<int, 4> values{};
    for (std::size_t i = 0; i < count; ++i)
      values.at(i) = slot(items[i]);
    return typed(s, s.type(), [&](auto zero) -> Run {
      using T = decltype(zero);
      return in_each_thread([=](Thread &t) {
        const std::size_t bytes = sizeof(T) * count;
        const Registers r = t;
        Bits at = r.get<Bits>(base) + offset;
        if (shared)
          at = std::uint32_t(at) + Bits(t.block.shared_base());
        if (at & (bytes - 1))
          throw Fault("a misaligned access");
        if (shared || t.block.is_shared(at))
          t.block.touch_shared(t, at - Bits(t.block.shared_base()), bytes,
                               writes);
        else
          t.block.touch(t, at, bytes, writes);
        T *memory = reinterpret_cast<T *>(at);
        for (std::size_t i = 0; i < count; ++i)
          if (writes)
            memory[i] = r.get<T>(values[i]);
          else
            r.set(values[i], widened(memory[i]));
      });
    });
  }

  // An integer fills a wider register with its sign.
  template <class T> static auto widened(T x) {
    if constexpr (std::is_integral_v<T>)
      return std::int64_t(x);
    else
      return x;
  }

  Run move(const Statement &s) {
    const Words &to = s.operands.at(0), &from = s.operands.at(1);
    if (s.name == "cvta" && s.has("shared")) {
      const int out = operand(s, 0), in = operand(s, 1),
                sign = s.has("to") ? -1 : 1;
      return in_each_thread([=](Thread &t) {
        t.set(out, t.get<Bits>(in) + sign * Bits(t.block.shared_base()));
      });
    }
    if (s.type() == "pred")
      return apply<Bits>(s, [](Bits x) { return x != 0; });
    if (to.size() == 1 && from.size() == 1)
      return apply<Bits>(s, [](Bits x) { return x; });
    // Two halves are packed or unpacked.
    if (to.size() * from.size() != 2)
      refuse(s);
    const int half = std::stoi(s.type().substr(1)) / 2;
    const Bits ones = (Bits(1) << half) - 1;
    const Words &pair = to.size() == 2 ? to : from;
    const int low = slot(pair[0]), high = slot(pair[1]),
              both = operand(s, to.size() == 2);
    if (to.size() == 2)
      return in_registers([=](Registers r) {
        const Bits x = r.get<Bits>(both);
        r.set(low, x & ones);
        r.set(high, x >> half & ones);
      });
    return in_registers([=](Registers r) {
      r.set(both, (r.get<Bits>(low) & ones) | (r.get<Bits>(high) & ones)
                                                  << half);
    });
  }

  Run convert(const Statement &s) {
    using Rounding = double (*)(double);
    Rounding round = [](double x) { return x; };
    if (s.has("sat"))
      round = [](double x) { return x > 0 ? std::min(x, 1.0) : 0; };
    if (s.has("rni"))
      round = std::nearbyint;
    if (s.has("rzi"))
      round = std::trunc;
    if (s.has("rmi"))
      round = std::floor;
    if (s.has("rpi"))
      round = std::ceil;
    if (s.type(1) == "f32" && s.type() == "f16")
      return apply<_Float16>(s, [](_Float16 x) { return float(x); });
    if (s.type(1) == "f16" && s.type() == "f32")
      return apply<float>(s, [](float x) { return _Float16(x); });
    return typed(s, s.type(1), [&](auto to) {
      return typed(s, s.type(), [&](auto from) {
        using To = decltype(to);
        using From = decltype(from);
        return apply<From>(s, [round](From x) {
          if constexpr (std::is_integral_v<From>)
            return widened(To(x));
          else if constexpr (std::is_floating_point_v<To>)
            return To(round(x));
          else
            return widened(saturated<To>(round(x)));
        });
      });
    });
  }

  template <class T> static T saturated(double x) {
    using Limits = std::numeric_limits<T>;
    return x != x                       ? 0
           : x <= double(Limits::min()) ? Limits::min()
           : x >= double(Limits::max()) ? Limits::max()
                                        : T(x);
  }

  template <class T> Run compare(const Statement &s) {
    // The outcomes for which it holds: less, equal, greater and unordered.
    static const std::map<std::string, int> outcomes = {
        {"lt", 1},   {"eq", 2},   {"le", 3},  {"gt", 4},   {"ne", 5},
        {"ge", 6},   {"lo", 1},   {"ls", 3},  {"hi", 4},   {"hs", 6},
        {"num", 7},  {"nan", 8},  {"ltu", 9}, {"equ", 10}, {"leu", 11},
        {"gtu", 12}, {"neu", 13}, {"geu", 14}};
    return apply<T, T>(s, [holds = outcomes.at(s.modifiers.at(0))](T a, T b) {
      return bool(holds & (a < b ? 1 : a == b ? 2 : a > b ? 4 : 8));
    });
  }

  template <class T> Run compute(const Statement &s) {
    const std::string &name = s.name;
    if (name == "setp")
      return compare<T>(s);
    if (name == "selp")
      return apply<T, T, bool>(s, [](T a, T b, bool p) { return p ? a : b; });
    if (name == "add")
      return apply<T, T>(s, [](T a, T b) { return T(a + b); });
    if (name == "sub")
      return apply<T, T>(s, [](T a, T b) { return T(a - b); });
    if (name == "neg")
      return apply<T>(s, [](T a) { return T(-a); });
    if constexpr (std::is_floating_point_v<T>)
      return compute_real<T>(s);
    else
      return compute_integer<T>(s);
  }

  template <class T> Run compute_real(const Statement &s) {
    const std::string &name = s.name;
    if (name == "fma")
      return apply<T, T, T>(s, [](T a, T b, T c) { return std::fma(a, b, c); });
    if (name == "mul")
      return apply<T, T>(s, [](T a, T b) { return a * b; });
    if (name == "div")
      return apply<T, T>(s, [](T a, T b) { return a / b; });
    if (name == "min")
      return apply<T, T>(s, [](T a, T b) { return std::fmin(a, b); });
    if (name == "max")
      return apply<T, T>(s, [](T a, T b) { return std::fmax(a, b); });
    if (name == "copysign")
      return apply<T, T>(s, [](T a, T b) { return std::copysign(b, a); });
    if (name == "abs")
      return apply<T>(s, [](T a) { return std::abs(a); });
    if (name == "rcp")
      return apply<T>(s, [](T a) { return 1 / a; });
    if (name == "sqrt")
      return apply<T>(s, [](T a) { return std::sqrt(a); });
    // A device only approximates these.
    if (name == "rsqrt")
      return apply<T>(s, [](T a) { return 1 / std::sqrt(a); });
    if (name == "ex2")
      return apply<T>(s, [](T a) { return std::exp2(a); });
    if (name == "lg2")
      return apply<T>(s, [](T a) { return std::log2(a); });
    return {};
  }

  template <class T> Run compute_integer(const Statement &s) {
    using Count = std::uint32_t;
    using Wide = __int128;
    constexpr Count width = 8 * sizeof(T);
    const std::string &name = s.name;
    const int shift = s.has("hi") ? width : 0;
    const auto product = [shift](T a, T b) {
      return Bits(Wide(a) * Wide(b) >> shift);
    };
    const auto divisor = [](T b) {
      return b ? b : throw Fault("a division by zero");
    };
    if (name == "mul")
      return apply<T, T>(s, product);
    if (name == "mad")
      return apply<T, T, Bits>(
          s, [=](T a, T b, Bits c) { return product(a, b) + c; });
    if (name == "div")
      return apply<T, T>(s, [=](T a, T b) { return T(a / divisor(b)); });
    if (name == "rem")
      return apply<T, T>(s, [=](T a, T b) { return T(a % divisor(b)); });
    const T floor = s.has("relu") ? 0 : std::numeric_limits<T>::min();
    if (name == "min")
      return apply<T, T>(
          s, [=](T a, T b) { return std::max(std::min(a, b), floor); });
    if (name == "max")
      return apply<T, T>(s, [=](T a, T b) { return std::max({a, b, floor}); });
    if (name == "abs")
      return apply<T>(s, [](T a) { return T(Wide(a) < 0 ? -a : a); });
    if (name == "popc")
      return apply<T>(s, [](T a) { return __builtin_popcountll(a); });
    if (name == "clz")
      return apply<T>(
          s, [](T a) { return a ? __builtin_clzll(a) + width - 64 : width; });
    if (name == "and")
      return apply<T, T>(s, [](T a, T b) { return T(a & b); });
    if (name == "or")
      return apply<T, T>(s, [](T a, T b) { return T(a | b); });
    if (name == "xor" && s.has("pred"))
      return apply<T, T>(s, [](T a, T b) { return !a != !b; });
    if (name == "xor")
      return apply<T, T>(s, [](T a, T b) { return T(a ^ b); });
    if (name == "not" && s.has("pred"))
      return apply<T>(s, [](T a) { return !a; });
    if (name == "not")
      return apply<T>(s, [](T a) { return T(~a); });
    if (name == "shl")
      return apply<T, Count>(
          s, [](T a, Count n) { return T(n < width ? Bits(a) << n : 0); });
    if (name == "shr")
      return apply<T, Count>(
          s, [=](T a, Count n) { return T(Wide(a) >> std::min(n, width)); });
    if (name == "bfi")
      return apply<T, T, std::uint8_t, std::uint8_t>(
          s, [](T a, T b, int start, int length) {
            const Wide field = ((Wide(1) << length) - 1) << start;
            return T((b & ~field) | (Wide(a) << start & field));
          });
    if (name == "bfe" && std::is_unsigned_v<T>)
      return apply<T, std::uint8_t, std::uint8_t>(
          s, [](T a, int start, int length) {
            return T(Wide(a) >> start & ((Wide(1) << length) - 1));
          });
    return {};
  }

  const Text &text_;
  std::map<std::string, int> slots_;
};

} // namespace standin
