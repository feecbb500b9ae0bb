// iostream, with the locale that it needs.
#include <iomanip>
#include <iostream>
#include <sstream>

int main() {
  std::cout << "hello " << 42 << ' ' << 2.5 << ' ' << std::boolalpha << true << std::endl;
  std::cout << std::setw(8) << std::hex << 255 << std::dec << std::fixed << std::setprecision(2) << ' '
            << 3.14159 << '\n';
  std::istringstream input("12 3.5 word");
  int whole = 0;
  double real = 0;
  std::string word;
  input >> whole >> real >> word;
  std::cerr << "to stderr\n";
  std::cout << whole << ' ' << real << ' ' << word << ' ' << !(std::cin >> whole) << '\n';
}
