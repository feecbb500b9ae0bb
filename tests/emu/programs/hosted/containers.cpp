// Containers and strings.
#include <algorithm>
#include <cstdio>
#include <map>
#include <string>
#include <unordered_map>
#include <vector>

int main() {
  std::map<std::string, std::vector<int>> groups;
  std::unordered_map<int, std::string> names;
  for (int i = 0; i < 30; ++i) {
    names[i] = "group " + std::to_string(i % 4);
    groups[names[i]].push_back(i * 7 % 11);
  }
  for (auto& group : groups) {
    std::sort(group.second.begin(), group.second.end());
    std::printf("%s: %d to %d\n", group.first.c_str(), group.second.front(), group.second.back());
  }
}
