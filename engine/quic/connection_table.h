#pragma once

#include <boost/unordered/unordered_flat_map.hpp>

#include "crypto/random.h"
#include "wire/address.h"
#include "wire/connection_id.h"
#include "wire/reader.h"

namespace quicedge::engine {

class Connection;

// Finds a connection by an ID that we issued, or by the Destination Connection ID of the client's
// first Initial. Clients choose the latter freely, so it is keyed together with their address.
struct ConnectionTable {
  struct FirstId {
    wire::Endpoint client;
    wire::ConnectionId id;
    uint8_t padding = 0;  // so that every byte of the object may be hashed

    bool operator==(const FirstId&) const = default;
  };

  struct Hash {
    using is_avalanching = void;

    template <typename Key>
      requires std::has_unique_object_representations_v<Key>
    size_t operator()(const Key& key) const {
      return keyed({reinterpret_cast<const uint8_t*>(&key), sizeof key});
    }

    crypto::KeyedHash keyed;
  };

  // Only our own IDs are inserted, and each is ciphertext after its first byte, so needs no
  // hashing.
  struct OwnIdHash {
    using is_avalanching = void;

    size_t operator()(const wire::ConnectionId& id) const {
      return wire::Reader(id.bytes().subspan(1)).u64();
    }
  };

  boost::unordered_flat_map<wire::ConnectionId, Connection*, OwnIdHash> by_id;
  boost::unordered_flat_map<FirstId, Connection*, Hash> by_first_id;
};

}  // namespace quicedge::engine
