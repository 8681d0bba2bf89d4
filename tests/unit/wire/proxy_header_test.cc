#include "wire/proxy_header.h"

#include <gtest/gtest.h>

namespace quicedge::wire {
namespace {

using Status = ProxyHeader::Status;

TEST(AProxyHeader, IsIncompleteUntilItsLastByteInBothVersions) {
  for (const char* address : {"192.0.2.7:5000", "[2001:db8::7]:5000"}) {
    const Endpoint client = *Endpoint::parse(address);
    const std::string name = client.address.to_string();
    const std::string family = client.address.is_v4() ? "TCP4 " : "TCP6 ";
    for (const std::string& header :
         {std::string(as_text(BinaryProxyHeader(client, client, ProxiedProtocol::tcp).bytes())),
          std::string("PROXY ").append(family).append(name).append(" ").append(name).append(
              " 5000 443\r\n")}) {
      for (size_t size = 0; size < header.size(); ++size)
        EXPECT_EQ(read_proxy_header(as_bytes(header).first(size)).status, Status::incomplete);
      const ProxyHeader read = read_proxy_header(as_bytes(header + "GET /\r\n"));
      EXPECT_EQ(read.status, Status::complete);
      EXPECT_EQ(read.size, header.size());
      EXPECT_EQ(read.client, client);
    }
  }
}

TEST(AProxyHeader, MayNameNoClient) {
  const ProxyHeader read = read_proxy_header(as_bytes("PROXY UNKNOWN\r\n"));
  EXPECT_EQ(read.status, Status::complete);
  EXPECT_FALSE(read.client);
}

TEST(AProxyHeader, IsMalformedIfItIsAnythingElse) {
  for (const std::string& text : std::vector<std::string>{
           "GET / HTTP/1.1\r\n", "\x16\x03\x01", "PROXY TCP4 a b 1 2\r\n", "PROXY TCP4\r\n",
           "PROXY TCP4 192.0.2.7 192.0.2.8 65536 443\r\n", "PROXY " + std::string(200, 'x')}) {
    EXPECT_EQ(read_proxy_header(as_bytes(text)).status, Status::malformed) << text;
  }
}

}  // namespace
}  // namespace quicedge::wire
