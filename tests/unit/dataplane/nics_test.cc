// The pci driver on NICs that no emulator has.
#include <gmock/gmock.h>

#include <filesystem>

#include "base/log.h"
#include "dataplane/dataplane.h"
#include "dataplane/device/eal.h"
#include "dataplane/device/port.h"
#include "dataplane/worker.h"
#include "tests/support/rss.h"
#include "tests/unit/dataplane/echo.h"
#include "tests/unit/dataplane/fake_nic.h"

namespace quicedge::dataplane::test {
namespace {

using ::testing::HasSubstr;
using ::testing::ThrowsMessage;
using wire::Buffer;
using Interrupts = NicModel::Interrupts;

constexpr uint64_t kBroadcomOffloads =
    RTE_ETH_TX_OFFLOAD_UDP_TSO | RTE_ETH_TX_OFFLOAD_MULTI_SEGS | RTE_ETH_TX_OFFLOAD_UDP_CKSUM |
    RTE_ETH_TX_OFFLOAD_IPV4_CKSUM | RTE_ETH_TX_OFFLOAD_MBUF_FAST_FREE;

std::unique_ptr<Service> make_echo(const WorkerContext& context) {
  return std::make_unique<Echo>(context);
}

class Nic : public ::testing::Test {
 protected:
  static void SetUpTestSuite() {
    base::set_log_level(base::LogLevel::off);
    start_eal({.workers = 4});  // without huge pages
    rte_timer_subsystem_init();
  }
  ~Nic() override {
    dataplane_.reset();
    std::filesystem::remove_all(settings_.device);
  }

  void start(const NicModel& model) {
    dataplane_.reset();
    nic_.emplace(model);
    dataplane_.emplace(settings_).start(make_echo);
  }

  Buffer request(Frame frame = {}) const {
    frame.to_mac = dataplane_->mac();
    frame.payload = {0x40, 0, 0xff, 0};
    return frame.bytes();
  }

  bool answers(const Frame& frame = {}) {
    return nic_->receive(request(frame)) && eventually([&] { return !nic_->take_sent().empty(); });
  }

  double metric(const std::string& name) {
    Metrics metrics;
    dataplane_->report(metrics);
    return metrics.sums.at(name);
  }

  bool is_reset(double times) {
    return eventually([&] {
      dataplane_->maintain();
      return metric("device_resets_total") == times;
    });
  }

  // The host keeps an interface on it, with an address. A device that is a path stands for its
  // directory in sysfs.
  void share_with_host() { std::filesystem::create_directories(settings_.device + "/net/lo"); }

  Settings settings_{.driver = Driver::pci,
                     .device = ::testing::TempDir() + "nic-" + std::to_string(getpid()),
                     .workers = 2,
                     .listeners = listeners()};
  std::optional<FakeNic> nic_;
  std::optional<Dataplane> dataplane_;
};

// ixgbe_rxtx_vec_sse.c, _recv_raw_pkts_vec().
TEST_F(Nic, ADriverThatGives32FramesACallIsNotTakenForEmpty) {
  settings_.workers = 1;
  nic_.emplace(NicModel{.driver = "net_ixgbe", .max_burst = 32});
  const Port port(settings_);
  std::vector<Inbox> inboxes(1);
  Worker worker(settings_, port.queue(0), {kOurMac, {}}, inboxes, 0);
  const base::Now now{Clock::now(), {}};
  worker.start(make_echo, now);
  for (int i = 0; i < 1000; ++i) {
    nic_->receive(Frame{.to_mac = port.queue(0).mac, .payload = {0x40, 0, 0}}.bytes());
  }
  worker.turn(now);
  EXPECT_EQ(nic_->take_sent().size(), 4 * kBurst);
  EXPECT_EQ(worker.next_deadline(now.steady), now.steady) << "it would sleep while frames wait";
}

TEST_F(Nic, UrgentWorkCutsEverySecondTurnShort) {
  settings_.workers = 1;
  nic_.emplace(NicModel{});
  const Port port(settings_);
  std::vector<Inbox> inboxes(1);
  Worker worker(settings_, port.queue(0), {kOurMac, {}}, inboxes, 0);
  const base::Now now{Clock::now(), {}};
  worker.start(make_echo, now);
  dynamic_cast<Echo&>(*worker.service()).urgent = true;
  for (int i = 0; i < 1000; ++i) {
    nic_->receive(Frame{.to_mac = port.queue(0).mac, .payload = {0x40, 0, 0}}.bytes());
  }
  for (const size_t bursts : {1, 4, 1, 4}) {
    worker.turn(now);
    EXPECT_EQ(nic_->take_sent().size(), bursts * kBurst);
    EXPECT_EQ(worker.next_deadline(now.steady), now.steady) << "it would sleep while frames wait";
  }
}

TEST_F(Nic, EnasOwnWatchdogRunsAndIsObeyed) {
  start({.driver = "net_ena", .watchdog = NicModel::Watchdog::timer, .has_reset = true});
  for (const int times : {1, 2}) {
    nic_->hang();
    ASSERT_TRUE(is_reset(times));
    EXPECT_TRUE(answers());
  }
  EXPECT_EQ(nic_->resets, 2);
  EXPECT_EQ(nic_->probes, 0);
}

TEST_F(Nic, AVirtualFunctionWithNoResetOfItsOwnIsOpenedAgain) {
  start({.driver = "net_bnxt", .interrupts = Interrupts::work});
  nic_->hang();
  std::thread([&] { nic_->raise_reset_event(); }).join();
  ASSERT_TRUE(is_reset(1));
  EXPECT_EQ(nic_->probes, 1);
  EXPECT_TRUE(answers());
  EXPECT_TRUE(dataplane_->features().interrupts);
}

TEST_F(Nic, OneThatDoesNotComeBackIsGone) {
  start({.driver = "net_iavf", .has_reset = true});
  EXPECT_FALSE(dataplane_->device_is_gone());
  nic_->is_broken = true;
  nic_->raise_reset_event();
  ASSERT_TRUE(is_reset(1));
  EXPECT_TRUE(dataplane_->device_is_gone());
  EXPECT_FALSE(dataplane_->link_is_up());
}

TEST_F(Nic, Mlx5LeavesToTheHostAllButTheListeners) {
  share_with_host();
  start({.driver = "mlx5_pci", .has_flow_rules = true});
  EXPECT_TRUE(dataplane_->features().shared_with_host);
  EXPECT_TRUE(answers());
  EXPECT_TRUE(answers(Frame::v6()));
  EXPECT_FALSE(nic_->receive(request({.to = endpoint("192.0.2.10:53")})));
  EXPECT_FALSE(nic_->receive(request({.to = endpoint("192.0.2.2:443")})));
}

TEST_F(Nic, OneThatTheHostUsesAndThatCannotBeIsolatedIsRefused) {
  share_with_host();
  EXPECT_THAT([&] { start({}); }, ThrowsMessage<DeviceError>(HasSubstr("af_xdp")));
}

// DPDK 22.11's gve_ethdev.c.
TEST_F(Nic, AGvnicsLimitsAreRespected) {
  NicModel gvnic{.driver = "net_gve", .max_queues = 2, .hashes = 0};
  start(gvnic);
  EXPECT_TRUE(answers());
  EXPECT_EQ(dataplane_->features().mtu, 1460);
  EXPECT_EQ(dataplane_->features().rss_mode(), "on");

  settings_.workers = 3;
  EXPECT_THAT([&] { start(gvnic); }, ThrowsMessage<DeviceError>(HasSubstr("set workers = 2")));
  settings_.workers = 2;
  gvnic.receive_offloads = RTE_ETH_RX_OFFLOAD_TCP_LRO;
  EXPECT_THAT([&] { start(gvnic); }, ThrowsMessage<DeviceError>(HasSubstr("DQO")));
}

TEST_F(Nic, AnMtuBelowEthernetsIsTakenFromTheDriver) {
  start({.driver = "net_gve", .max_mtu = 1460});
  EXPECT_EQ(dataplane_->features().mtu, 1460);
  settings_.mtu = 1500;
  EXPECT_THAT([&] { start({.max_mtu = 1460}); },
              ThrowsMessage<DeviceError>(HasSubstr("set mtu = 1460")));
}

TEST_F(Nic, ItsHashIsPredictedOnlyIfTheDriverTellsIt) {
  settings_.workers = 3;
  start({});
  const auto rss = dataplane_->features().predicted_rss;
  ASSERT_TRUE(rss);
  for (Frame frame; frame.from.port < 50'100; ++frame.from.port) {
    EXPECT_EQ(rss->queue_of({frame.to, frame.from}),
              quicedge::testing::usual_queue(frame.from, frame.to, 3));
  }
  start({.tells_its_hash = false});
  EXPECT_EQ(dataplane_->features().rss_mode(), "on");
  start({.hashes = 0});
  EXPECT_EQ(dataplane_->features().rss_mode(), "off");
}

TEST_F(Nic, ASleepingWorkerIsWokenByAnInterruptAndThenTurnsItOff) {
  settings_.workers = 1;
  start({.interrupts = Interrupts::work});
  const auto is_armed = [&] {
    const std::lock_guard lock(nic_->mutex);
    return nic_->queues[0].armed;
  };
  ASSERT_TRUE(eventually([&] { return is_armed() && answers() && nic_->interrupts_raised >= 3; }));
  bool armed_at_work = true;
  dataplane_->for_each_service([](Service& echo) { static_cast<Echo&>(echo).to_stream = 1; });
  ASSERT_TRUE(eventually([&] {
    dataplane_->for_each_service([&](Service&) { armed_at_work = is_armed(); });
    return !armed_at_work;
  }));
}

TEST_F(Nic, WithoutInterruptsItIsPolledAndSaysSo) {
  for (const Interrupts kind : {Interrupts::none, Interrupts::fail_the_start}) {
    start({.interrupts = kind});
    EXPECT_TRUE(answers());
    EXPECT_THAT(dataplane_->features().to_string(), HasSubstr("receive interrupts off"));
  }
  settings_.idle = Idle::spin;
  start({.interrupts = Interrupts::work});
  EXPECT_EQ(nic_->conf.intr_conf.rxq, 0);
}

TEST_F(Nic, SegmentationOffloadPutsTheSameDatagramsOnTheWire) {
  settings_.workers = 1;
  struct Sent {
    Frame frame;
    size_t size;
  };
  std::vector<Sent> all(40, {{}, 1200});
  const Frame marked{.ecn = 2}, other{.from = endpoint("192.0.2.2:50000")};
  // A shorter one ends a batch, and a longer one, another mark or another path begins the next.
  all.insert(all.end(),
             {{{}, 700}, {{}, 700}, {{}, 1200}, {{}, 1200}, {marked, 1200}, {other, 1200}});
  all.insert(all.end(), 3, {Frame::v6(), 1400});

  for (const bool offload : {true, false}) {
    settings_.segmentation_offload = offload;
    start({.driver = "net_bnxt", .transmit_offloads = kBroadcomOffloads});
    dataplane_->for_each_service([&](Service& echo) {
      wire::DatagramSink& sink = static_cast<Echo&>(echo).context.sink;
      for (size_t i = 0; const auto& [frame, size] : all) {
        std::ranges::fill(sink.reserve().first(size), ++i);
        sink.send({frame.to, frame.from, {kPeerMac}}, static_cast<wire::Ecn>(frame.ecn), size);
      }
    });
    std::vector<Buffer> sent;
    ASSERT_TRUE(eventually([&] {
      std::ranges::move(nic_->take_sent(), std::back_inserter(sent));
      return sent.size() >= all.size();
    }));
    for (size_t i = 0; i < all.size(); ++i) {
      Frame expected = all[i].frame.reversed();
      expected.from_mac = dataplane_->mac();
      expected.payload.assign(all[i].size, i + 1);
      Buffer bytes = expected.bytes();
      const size_t checksum = bytes.size() - all[i].size - 2;  // which is the NIC's to finish
      store16(&bytes[checksum], load16(&sent[i].at(checksum)));
      EXPECT_EQ(wire::to_hex(sent[i]), wire::to_hex(bytes)) << i;
    }
    EXPECT_EQ(nic_->batches, offload ? 5 : 0);
    EXPECT_EQ(metric("segmented_packets_total"), offload ? 46 : 0);
  }
}

}  // namespace
}  // namespace quicedge::dataplane::test
