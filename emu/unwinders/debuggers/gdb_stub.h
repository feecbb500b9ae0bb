// The target's side of GDB's remote protocol, for one thread that never runs. It listens on loopback only.
#pragma once

#include "emu/unwinders/unwinder.h"

namespace unspool {

class GdbStub {
 public:
  static Result<std::unique_ptr<GdbStub>> listen();
  ~GdbStub();
  GdbStub(const GdbStub&) = delete;
  GdbStub& operator=(const GdbStub&) = delete;

  uint16_t port() const { return port_; }
  /// `serve` has something to do when this can be read.
  int descriptor() const { return socket_; }
  /// Takes the one connection, or answers the packets that have come.
  void serve(const Module& image, const Question& state);

 private:
  GdbStub() = default;
  void replace_socket(int socket);

  int socket_ = -1;
  uint16_t port_ = 0;
  bool is_connected_ = false;
  bool acknowledges_ = true;
  std::string received_;
};

}  // namespace unspool
