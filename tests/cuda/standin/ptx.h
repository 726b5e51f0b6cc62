// PTX as text: one kernel and its functions, cut into declarations, labels and instructions.
#pragma once

#include <algorithm>
#include <map>
#include <sstream>
#include <stdexcept>
#include <string>
#include <vector>

namespace standin {

using Words = std::vector<std::string>;

inline Words split(const std::string& text, const std::string& separators) {
  Words words;
  for (std::size_t at = 0; (at = text.find_first_not_of(separators, at)) != text.npos;) {
    const std::size_t end = text.find_first_of(separators, at);
    words.push_back(text.substr(at, end - at));
    at = end;
  }
  return words;
}

// `@guard name.modifier.modifier operand, {operand, operand}, [base+offset]`
struct Statement {
  std::string text, function, guard, name;  // `function` is empty in the kernel itself
  Words modifiers;
  std::vector<Words> operands;  // the items of a vector, the parts of an address, or one word

  bool has(const std::string& modifier) const {
    return std::count(modifiers.begin(), modifiers.end(), modifier);
  }
  const std::string& type(int from_end = 0) const {
    return modifiers.at(modifiers.size() - 1 - from_end);
  }
};

struct Variable {
  std::string name;
  std::size_t alignment, bytes;
};

struct Text {
  std::string entry;
  unsigned max_threads = 1024;
  std::vector<Variable> parameters, shared, local;  // `local` has the arguments of calls too
  std::map<std::string, std::string> tables;        // the bytes of global constants
  std::vector<Statement> statements;
  std::map<std::string, std::size_t> labels;  // with the start of each function

  explicit Text(std::string ptx) {
    if (ptx.find(".entry") == ptx.npos)
      throw std::runtime_error("the image is no PTX with a kernel");
    // Only a call may take several lines.
    for (std::size_t at = 0; (at = ptx.find("\tcall", at)) != ptx.npos;)
      for (; ptx.at(at) != ';'; ++at)
        if (ptx[at] == '\n') ptx[at] = ' ';
    std::istringstream lines(ptx);
    for (std::string line; std::getline(lines, line);) {
      line = line.substr(0, line.find("//"));
      for (const std::string& piece : split(line, ";")) read(piece);
    }
  }

 private:
  std::string function_;              // that is being read
  std::vector<Words> scopes_ = {{}};  // the registers of each that are declared by name

  void read(std::string piece) {
    // Braces at the start of a statement only open and close scopes.
    const std::size_t start = piece.find_first_not_of(" \t{})");
    for (const char c : piece.substr(0, start)) {
      if (c == '{') scopes_.emplace_back();
      if (c == '}' && scopes_.size() > 1) scopes_.pop_back();
    }
    piece.erase(0, start);
    Words words = split(piece, " \t[](),");
    if (!words.empty() && (words[0] == ".visible" || words[0] == ".weak"))
      words.erase(words.begin());
    if (words.empty()) return;
    const std::string& first = words[0];
    if (first == ".entry") {
      function_.clear();
      entry = words.at(1);
      labels[entry] = statements.size();
    } else if (first == ".func") {
      function_ = words.back();
      labels[function_] = statements.size();
    } else if (first == ".reg" && piece.find('<') == piece.npos) {
      scopes_.back().insert(scopes_.back().end(), words.begin() + 2, words.end());
    } else if (first == ".global" && piece.find('{') != piece.npos) {
      add_table(variable(words), split(piece.substr(piece.find('{')), " ,{}"));
    } else if (first == ".maxntid") max_threads = std::stoul(words.at(1));
    else if (first == ".param") add_parameter(variable(words));
    else if (first == ".shared") shared.push_back(variable(words));
    else if (first == ".local") local.push_back(variable(words));
    else if (first.back() == ':') labels[first.substr(0, first.size() - 1)] = statements.size();
    else if (first[0] != '.') statements.push_back(statement(piece));
  }

  // `.space .align 8 .b8 name[bytes]`, or `.space .u32 name`
  static Variable variable(const Words& words) {
    if (words.at(1) != ".align") {
      const std::size_t bytes = std::stoul(words[1].substr(2)) / 8;
      return {words.back(), bytes, bytes};
    }
    if (words.at(3) != ".b8") throw std::runtime_error("unknown declaration of " + words.back());
    return {words.at(4), std::stoul(words.at(2)), std::stoul(words.at(5))};
  }

  void add_table(const Variable& table, const Words& values) {
    std::string& bytes = tables[table.name];
    for (const std::string& value : values) bytes += char(std::stoi(value));
    bytes.resize(table.bytes);
  }

  // The calls in one function use the same names, so each name gets the room of its largest use.
  void add_parameter(const Variable& declared) {
    if (!is_of_a_call(declared.name)) {
      if (function_.empty()) parameters.push_back(declared);
      return;
    }
    const std::string name = function_ + declared.name;
    const auto known =
        std::find_if(local.begin(), local.end(), [&](const Variable& x) { return x.name == name; });
    if (known == local.end()) local.push_back({name, 16, declared.bytes});
    else known->bytes = std::max(known->bytes, declared.bytes);
  }

  static bool is_of_a_call(const std::string& name) {
    return name.rfind("param", 0) == 0 || name.rfind("retval", 0) == 0 || name == "func_retval0";
  }

  // No function calls itself, so it is enough to give each its own registers. Those with a dot, as
  // %tid.x, are the thread's.
  std::string unique(const std::string& word) const {
    if (word[0] == '!') return '!' + unique(word.substr(1));
    for (std::size_t depth = scopes_.size(); depth-- > 0;)
      if (std::count(scopes_[depth].begin(), scopes_[depth].end(), word))
        return function_ + '%' + std::to_string(depth) + word;
    const bool is_own = is_of_a_call(word) || (word[0] == '%' && word.find('.') == word.npos);
    return is_own ? function_ + word : word;
  }

  Statement statement(const std::string& text) const {
    Statement found{text, function_, {}, {}, {}, {}};
    std::istringstream stream(text);
    std::string head, rest;
    stream >> head;
    if (head[0] == '@') {
      found.guard = unique(head.substr(1));
      stream >> head;
    }
    found.modifiers = split(head, ".");
    found.name = found.modifiers.front();
    found.modifiers.erase(found.modifiers.begin());
    std::getline(stream, rest);
    bool in_vector = false;
    for (char& c : rest) {
      in_vector = c == '{' || (in_vector && c != '}');
      if (in_vector && c == ',') c = ' ';
    }
    for (const std::string& operand : split(rest, ",")) {
      Words items = split(operand, " \t{}[]()+|");
      for (std::string& item : items) item = unique(item);
      if (!items.empty()) found.operands.push_back(items);
    }
    return found;
  }
};

}  // namespace standin
