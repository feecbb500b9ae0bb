// Catching by a base, by value and by pointer.
extern "C" int printf(const char*, ...);

struct Left {
  int left = 1;
};
struct Right {
  int right = 2;
};
struct Both : Left, virtual Right {};
Both kept;

__attribute__((noinline)) void fail(int how) {
  if (how == 0) {
    throw Both();
  }
  if (how == 1) {
    throw &kept;
  }
  if (how == 2) {
    throw "text";
  }
  throw Left();
}

int main() {
  for (int how = 0; how < 4; ++how) {
    try {
      fail(how);
    } catch (Right right) {
      printf("right %d\n", right.right);
    } catch (Right* right) {
      printf("pointer %d\n", right->right);
    } catch (const char* text) {
      printf("%s\n", text);
    } catch (...) {
      printf("other\n");
    }
  }
}
