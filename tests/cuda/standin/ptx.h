// PTX as text: one kernel without calls, cut into declarations, labels and instructions.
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
  std::string text, guard, name;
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
  Variable parameter;
  unsigned max_threads = 1024;
  std::vector<Variable> shared, local;
  std::vector<Statement> statements;
  std::map<std::string, std::size_t> labels;

  explicit Text(const std::string& ptx) {
    const std::size_t start = ptx.find(".entry");
    if (start == ptx.npos) throw std::runtime_error("the image is no PTX with a kernel");
    std::istringstream lines(ptx.substr(start));
    for (std::string line; std::getline(lines, line);) {
      line = line.substr(0, line.find("//"));
      for (const std::string& piece : split(line, ";")) read(piece);
    }
  }

 private:
  void read(std::string piece) {
    // Braces at the start of a statement only open and close scopes.
    piece.erase(0, piece.find_first_not_of(" \t{})"));
    const Words words = split(piece, " \t[](),");
    if (words.empty()) return;
    const std::string& first = words[0];
    if (first == ".entry") entry = words.at(1);
    else if (first == ".maxntid") max_threads = std::stoul(words.at(1));
    else if (first == ".param") parameter = variable(words);
    else if (first == ".shared") shared.push_back(variable(words));
    else if (first == ".local") local.push_back(variable(words));
    else if (first.back() == ':') labels[first.substr(0, first.size() - 1)] = statements.size();
    else if (first[0] != '.') statements.push_back(statement(piece));
  }

  // `.space .align 8 .b8 name[bytes]`
  static Variable variable(const Words& words) {
    if (words.at(3) != ".b8") throw std::runtime_error("unknown declaration of " + words.back());
    return {words.at(4), std::stoul(words.at(2)), std::stoul(words.at(5))};
  }

  static Statement statement(const std::string& text) {
    Statement found{text, {}, {}, {}, {}};
    std::istringstream stream(text);
    std::string head, rest;
    stream >> head;
    if (head[0] == '@') {
      found.guard = head.substr(1);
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
    for (const std::string& operand : split(rest, ","))
      if (Words items = split(operand, " \t{}[]+|"); !items.empty())
        found.operands.push_back(items);
    return found;
  }
};

}  // namespace standin
