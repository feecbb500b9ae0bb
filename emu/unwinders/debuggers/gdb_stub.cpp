#include "emu/unwinders/debuggers/gdb_stub.h"

#include <fmt/format.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <numeric>

#include "emu/host/text.h"

namespace unspool {
namespace {

constexpr size_t kLargestPacket = 0x4000;

std::string to_hex(Bytes bytes) {
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string text;
  for (const uint8_t byte : bytes) {
    text += kDigits[byte >> 4U];
    text += kDigits[byte & 15U];
  }
  return text;
}

std::string registers_packet(const Context& context) {
  std::vector<uint8_t> bytes;
  for (const Gpr reg :
       {kRax, kRbx, kRcx, kRdx, kRsi, kRdi, kRbp, kRsp, kR8, kR9, kR10, kR11, kR12, kR13, kR14, kR15}) {
    append(bytes, context.gpr[reg]);
  }
  append(bytes, context.rip);
  // The flags and the segments, and then the x87 registers.
  append(bytes, std::array<uint32_t, 7>{0x202, 0x33, 0x2b});
  append(bytes, std::array<uint8_t, 112>{});
  append(bytes, context.xmm);
  append<uint32_t>(bytes, 0x1f80);
  return to_hex(bytes);
}

/// The request is "ADDRESS,LENGTH".
std::string memory_packet(std::string_view request, const Module& image, const Question& state) {
  const size_t comma = request.find(',');
  const std::optional<uint64_t> address = parse_number(fmt::format("0x{}", request.substr(0, comma)));
  const std::optional<uint64_t> size = parse_number(fmt::format("0x{}", request.substr(comma + 1)));
  std::vector<uint8_t> bytes(std::min<uint64_t>(size.value_or(0), kLargestPacket / 2));
  return address && state.read(image, *address, bytes) ? to_hex(bytes) : "E01";
}

/// An empty reply says that the packet is unknown.
std::string reply_to(std::string_view packet, const Module& image, const Question& state) {
  if (packet.starts_with("qSupported")) {
    return fmt::format("PacketSize={:x};QStartNoAckMode+", kLargestPacket);
  }
  if (packet.starts_with("qGetTIBAddr")) {
    return "0";
  }
  if (packet.starts_with('m')) {
    return memory_packet(packet.substr(1), image, state);
  }
  if (packet == "g") {
    return registers_packet(state.context);
  }
  if (packet == "?") {
    return "S05";
  }
  return packet.starts_with('H') || packet.starts_with('T') || packet == "QStartNoAckMode" ? "OK" : "";
}

}  // namespace

Result<std::unique_ptr<GdbStub>> GdbStub::listen() {
  std::unique_ptr<GdbStub> stub(new GdbStub);
  stub->socket_ = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
  sockaddr_in address{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  auto* generic = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof(address);
  if (stub->socket_ < 0 || bind(stub->socket_, generic, size) != 0 || ::listen(stub->socket_, 1) != 0 ||
      getsockname(stub->socket_, generic, &size) != 0) {
    return fail("there is no loopback port for it: " + std::generic_category().message(errno));
  }
  stub->port_ = ntohs(address.sin_port);
  return stub;
}

GdbStub::~GdbStub() {
  replace_socket(-1);
}

void GdbStub::replace_socket(int socket) {
  if (socket_ >= 0) {
    close(socket_);
  }
  socket_ = socket;
}

void GdbStub::serve(const Module& image, const Question& state) {
  if (!std::exchange(is_connected_, true)) {
    replace_socket(accept4(socket_, nullptr, nullptr, SOCK_CLOEXEC));
    const int on = 1;
    setsockopt(socket_, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on));
    return;
  }
  std::array<char, 1024> block{};
  const ssize_t count = recv(socket_, block.data(), block.size(), 0);
  if (count <= 0 || received_.size() > kLargestPacket) {
    return replace_socket(-1);
  }
  received_.append(block.data(), count);
  // A packet is "$TEXT#" and two digits of a checksum.
  for (size_t end = 0; (end = received_.find('#')) != std::string::npos && end + 3 <= received_.size();) {
    const size_t begin = received_.rfind('$', end) + 1;
    const std::string packet = received_.substr(begin, end - begin);
    received_.erase(0, end + 3);
    const std::string reply = reply_to(packet, image, state);
    const std::string framed = fmt::format("{}${}#{:02x}", acknowledges_ ? "+" : "", reply,
                                           std::accumulate(reply.begin(), reply.end(), 0U) % 256);
    send(socket_, framed.data(), framed.size(), MSG_NOSIGNAL);
    acknowledges_ = acknowledges_ && packet != "QStartNoAckMode";
  }
}

}  // namespace unspool
