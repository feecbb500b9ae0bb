/* Calls the C interface as the tests ask, and fails if a call leaves a trace in the process. */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unspool.h>

enum { kThreads = 4, kRounds = 3, kLeavesTrace = 99 };

/* push rbx; xor ebx, ebx; pop rbx; ret, and a record that says RSI. */
static const uint8_t kBuffer[] = {0x53, 0x31, 0xdb, 0x5b, 0xc3, 0, 0, 0, 1, 1, 1, 0, 1, 0x60, 0, 0};
static const unspool_row kRow = {0, 5, 8};

static int show(int status, char** report) {
  fputs(*report, stdout);
  unspool_free(*report);
  return status;
}

/* Returns its argument if a report differs from that. */
static void* check_again(void* expected) {
  int differs = 0;
  for (int round = 0; round < kRounds; ++round) {
    char* report = NULL;
    unspool_check_buffer(kBuffer, sizeof(kBuffer), &kRow, 1, &report);
    differs |= strcmp(report, expected) != 0;
    unspool_free(report);
  }
  return differs ? expected : NULL;
}

static int check_on_threads(void) {
  char* report = NULL;
  int status = unspool_check_buffer(kBuffer, sizeof(kBuffer), &kRow, 1, &report);
  pthread_attr_t small_stack;
  pthread_attr_init(&small_stack);
  pthread_attr_setstacksize(&small_stack, 1 << 16);
  pthread_t threads[kThreads];
  for (int index = 0; index < kThreads; ++index) {
    pthread_create(&threads[index], &small_stack, check_again, report);
  }
  for (int index = 0; index < kThreads; ++index) {
    void* difference = NULL;
    pthread_join(threads[index], &difference);
    status = difference != NULL ? kLeavesTrace : status;
  }
  return show(status, &report);
}

/* Gives the sum of the statuses. */
static int misuse(void) {
  char* report = NULL;
  unspool_tables* tables = NULL;
  const uint32_t outside = 100;
  int sum = show(unspool_check_buffer(NULL, 5, NULL, 0, &report), &report);
  sum += show(unspool_check_buffer(kBuffer, 5, NULL, 1, &report), &report);
  sum += show(unspool_check_buffer(kBuffer, 5, &kRow, SIZE_MAX, &report), &report);
  sum += show(unspool_check_file(NULL, &report), &report);
  sum += show(unspool_repair_file("a", NULL, &report), &report);
  sum += show(unspool_repair_buffer(kBuffer, 5, &outside, 1, 8, &tables, &report), &report);
  sum += show(unspool_repair_buffer(kBuffer, 5, NULL, 0, 8, NULL, &report), &report);
  unspool_free(NULL);
  return tables == NULL ? sum : kLeavesTrace;
}

static int run(int argc, char** argv) {
  char* report = NULL;
  if (strcmp(argv[1], "check") == 0 && argc == 3) {
    return show(unspool_check_file(argv[2], &report), &report);
  }
  if (strcmp(argv[1], "repair") == 0 && argc == 4) {
    return show(unspool_repair_file(argv[2], argv[3], &report), &report);
  }
  if (strcmp(argv[1], "version") == 0) {
    return printf("unspool %s\n", unspool_version()) < 0;
  }
  return strcmp(argv[1], "threads") == 0 ? check_on_threads() : misuse();
}

int main(int argc, char** argv) {
  struct sigaction before[NSIG] = {0};
  for (int number = 1; number < SIGRTMIN; ++number) {
    sigaction(number, NULL, &before[number]);
  }
  int status = run(argc, argv);
  for (int number = 1; number < SIGRTMIN; ++number) {
    struct sigaction after = {0};
    sigaction(number, NULL, &after);
    status = after.sa_handler != before[number].sa_handler ? kLeavesTrace : status;
  }
  return waitpid(-1, NULL, WNOHANG) == -1 && errno == ECHILD ? status : kLeavesTrace;
}
