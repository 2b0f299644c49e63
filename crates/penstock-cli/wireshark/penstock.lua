-- A Wireshark dissector for Penstock, version 1 of the protocol. It knows packets by their magic,
-- on any UDP port. Checksums are shown and not verified; `penstock dump` verifies them.

local penstock = Proto("penstock", "Penstock")

local MAGIC = "\x0b\xf7\x50"
local HEADER_LEN, CHECKSUM_LEN = 21, 4
local VERSION = 1
local REQUEST, ACCEPT, STREAM, REJECT, CHALLENGE, RESPONSE, DATAGRAM = 1, 4, 5, 6, 7, 8, 9
local REPAIR = 10
local KINDS = {
  "REQUEST", "REPLY", "CONFIRM", "ACCEPT", "STREAM", "REJECT", "CHALLENGE", "RESPONSE", "DATAGRAM",
  "REPAIR",
}
local OPTIONS = {
  "Window", "Cookie", "Cookie held", "Want ticket", "Ticket", "Early", "Attempt age", "Rendezvous",
  "Window may shrink", "Checks grantor", "Path", "Asks for acks", "Rebuilds", "Reed-Solomon",
  "Idle timeout", "Hello",
}
local REASONS = {
  "unknown connection", "aborted", "not listening", "backlog full", "connection limit reached",
  "unsupported version", "maybe delivered",
}
-- In the order of their bits, from the lowest.
local FLAGS = { "ack", "data", "fin", "ack_now", "gone", "padding", "covered" }

local fields = {
  magic = ProtoField.bytes("penstock.magic", "Magic"),
  kind = ProtoField.uint8("penstock.kind", "Kind", base.DEC, KINDS),
  flags = ProtoField.uint8("penstock.flags", "Flags", base.HEX),
  destination = ProtoField.uint64("penstock.destination", "Destination incarnation", base.HEX),
  source = ProtoField.uint64("penstock.source", "Source incarnation", base.HEX),
  version = ProtoField.uint16("penstock.version", "Version"),
  option = ProtoField.uint8("penstock.option", "Option", base.DEC, OPTIONS),
  option_value = ProtoField.bytes("penstock.option.value", "Value"),
  largest = ProtoField.uint32("penstock.ack.largest", "Largest packet received"),
  delay = ProtoField.uint32("penstock.ack.delay", "Delay in microseconds"),
  cumulative = ProtoField.uint64("penstock.ack.cumulative", "Cumulative offset"),
  window = ProtoField.uint32("penstock.ack.window", "Window"),
  ecn_capable = ProtoField.uint32("penstock.ack.ecn_capable", "ECN-capable packets"),
  ecn_marked = ProtoField.uint32("penstock.ack.ecn_marked", "ECN-marked packets"),
  range = ProtoField.string("penstock.ack.range", "Packets received"),
  number = ProtoField.uint32("penstock.number", "Packet number"),
  offset = ProtoField.uint64("penstock.offset", "Stream offset"),
  len = ProtoField.uint32("penstock.len", "Payload length"),
  payload = ProtoField.bytes("penstock.payload", "Payload"),
  block_start = ProtoField.uint64("penstock.repair.start", "Start of the block"),
  block_end = ProtoField.uint64("penstock.repair.end", "End of the block"),
  block_checksum = ProtoField.uint32("penstock.repair.checksum", "CRC-32C of the block", base.HEX),
  index = ProtoField.uint8("penstock.repair.index", "Repair symbol"),
  run = ProtoField.string("penstock.repair.run", "Pieces and their length"),
  pieces = ProtoField.uint32("penstock.repair.pieces", "Pieces in the block"),
  reason = ProtoField.uint8("penstock.reason", "Reason", base.DEC, REASONS),
  challenge = ProtoField.uint64("penstock.challenge", "Challenge value", base.HEX),
  checksum = ProtoField.uint32("penstock.checksum", "CRC-32C", base.HEX),
}
for bit, name in ipairs(FLAGS) do
  local mask = math.floor(2 ^ (bit - 1))
  fields["flag_" .. name] = ProtoField.bool("penstock.flags." .. name, name, 8, nil, mask)
end
penstock.fields = fields

local unreadable = ProtoExpert.new("penstock.unreadable", "The packet ends before its fields do",
  expert.group.MALFORMED, expert.severity.ERROR)
penstock.experts = { unreadable }

-- Walks a packet's fields. `stop` is where they end on the wire, which may be past the capture.
local Reader = {}
Reader.__index = Reader
local CUT_SHORT = {}

function Reader:take(len)
  if self.at + len > math.min(self.stop, self.tvb:len()) then error(CUT_SHORT) end
  self.at = self.at + len
  return self.tvb(self.at - len, len)
end

function Reader:field(tree, field, len)
  local range = self:take(len)
  return range, tree:add(field, range)
end

function Reader:payload(tree)
  local len = self.stop - self.at
  local captured = math.min(len, self.tvb:len() - self.at)
  tree:add(fields.len, len):set_generated()
  if captured > 0 then self:field(tree, fields.payload, captured) end
  return len
end

local function read_options(reader, tree)
  local len = reader:take(2):uint()
  local stop = reader.at + len
  while reader.at < stop do
    local _, option = reader:field(tree, fields.option, 1)
    local value_len = reader:take(1):uint()
    if value_len > 0 then reader:field(option, fields.option_value, value_len) end
  end
end

local function read_ack(reader, tree)
  local largest = reader:field(tree, fields.largest, 4):uint()
  reader:field(tree, fields.delay, 4)
  local cumulative = reader:field(tree, fields.cumulative, 8):uint64()
  local window = reader:field(tree, fields.window, 4):uint()
  reader:field(tree, fields.ecn_capable, 4)
  reader:field(tree, fields.ecn_marked, 4)
  local above = largest + 1
  for _ = 1, reader:take(1):uint() do
    local range = reader:take(4)
    local top = above - range(0, 2):uint() - 1
    above = top + 1 - range(2, 2):uint()
    tree:add(fields.range, range, string.format("%.0f-%.0f", above % 2 ^ 32, top % 2 ^ 32))
  end
  return string.format(" ack=%s window=%.0f", tostring(cumulative), window)
end

local function read_data(reader, tree, flags)
  local number = reader:field(tree, fields.number, 4):uint()
  local offset = reader:field(tree, fields.offset, 8):uint64()
  local text = string.format(" #%.0f offset=%s len=%d", number, tostring(offset), reader:payload(tree))
  return text .. (flags.padding and " padding" or "") .. (flags.fin and " fin" or "")
end

local function read_repair(reader, tree, flags)
  local number = reader:field(tree, fields.number, 4):uint()
  local stop = reader:field(tree, fields.block_end, 8):uint64()
  reader:field(tree, fields.block_checksum, 4)
  local index = reader:field(tree, fields.index, 1):uint()
  local pieces, bytes = 0, 0
  for _ = 1, reader:take(1):uint() do
    local run = reader:take(3)
    local count, len = run(0, 1):uint(), run(1, 2):uint()
    pieces, bytes = pieces + count, bytes + count * len
    tree:add(fields.run, run, string.format("%d x %d", count, len))
  end
  tree:add(fields.block_start, stop - bytes):set_generated()
  tree:add(fields.pieces, pieces):set_generated()
  return string.format(" #%.0f block=%s-%s pieces=%d index=%d len=%d", number, tostring(stop - bytes),
    tostring(stop), pieces, index, reader:payload(tree)) .. (flags.fin and " fin" or "")
end

local function read_segment(reader, tree, kind, flags)
  if kind <= ACCEPT then
    local version = reader:field(tree, fields.version, 2):uint()
    if version ~= VERSION then return " version=" .. version end
    read_options(reader, tree)
  end
  local ack = flags.ack and read_ack(reader, tree) or ""
  local read = kind == REPAIR and read_repair or read_data
  return (flags.data and read(reader, tree, flags) or "") .. ack .. (flags.covered and " covered" or "")
end

-- Returns the packet's summary.
local function read_packet(reader, tree)
  reader:field(tree, fields.magic, #MAGIC)
  local kind = reader:field(tree, fields.kind, 1):uint()
  local flag_byte, flag_tree = reader:field(tree, fields.flags, 1)
  local flags = {}
  for bit, name in ipairs(FLAGS) do
    flags[name] = flag_byte:bitfield(8 - bit, 1) == 1
    flag_tree:add(fields["flag_" .. name], flag_byte)
  end
  reader:field(tree, fields.destination, 8)
  reader:field(tree, fields.source, 8)

  local summary = KINDS[kind] or ("kind " .. kind)
  if (kind >= REQUEST and kind <= STREAM) or kind == REPAIR then
    summary = summary .. read_segment(reader, tree, kind, flags)
  elseif kind == REJECT then
    local reason = reader:field(tree, fields.reason, 1):uint()
    reader:field(tree, fields.version, 2)
    summary = summary .. " (" .. (REASONS[reason] or ("reason " .. reason)) .. ")"
  elseif kind == CHALLENGE or kind == RESPONSE then
    reader:field(tree, fields.challenge, 8)
  elseif kind == DATAGRAM then
    summary = summary .. " len=" .. reader:payload(tree)
  end
  if reader.stop + CHECKSUM_LEN <= reader.tvb:len() then
    tree:add(fields.checksum, reader.tvb(reader.stop, CHECKSUM_LEN))
  end
  return summary
end

-- Offload joins packets of one size, and a capture does not record that size. It is the distance
-- at which the magic and the connection's two numbers keep coming back.
local function packet_size(bytes)
  local ends = bytes:sub(6, HEADER_LEN)
  local function repeats_every(size)
    for at = size, #bytes - HEADER_LEN, size do
      if bytes:sub(at + 1, at + #MAGIC) ~= MAGIC or bytes:sub(at + 6, at + HEADER_LEN) ~= ends then
        return false
      end
    end
    return true
  end
  local found = bytes:find(MAGIC, HEADER_LEN + CHECKSUM_LEN + 1, true)
  while found and found + HEADER_LEN - 1 <= #bytes do
    if repeats_every(found - 1) then return found - 1 end
    found = bytes:find(MAGIC, found + 1, true)
  end
end

local function dissect(tvb, pinfo, root)
  local len = tvb:reported_len()
  if len < HEADER_LEN + CHECKSUM_LEN or tvb:len() < #MAGIC or tvb:raw(0, #MAGIC) ~= MAGIC then
    return false
  end
  local size = packet_size(tvb:raw()) or len
  local summaries = {}
  for start = 0, tvb:len() - 1, size do
    local tree = root:add(penstock, tvb(start, math.min(size, tvb:len() - start)))
    local stop = math.min(start + size, len) - CHECKSUM_LEN
    local reader = setmetatable({ tvb = tvb, at = start, stop = stop }, Reader)
    local ok, summary = pcall(read_packet, reader, tree)
    if not ok then
      if summary ~= CUT_SHORT then error(summary) end
      tree:add_proto_expert_info(unreadable)
      summary = "UNREADABLE"
    end
    tree:append_text(", " .. summary)
    summaries[#summaries + 1] = summary
  end
  pinfo.cols.protocol = "Penstock"
  pinfo.cols.info = summaries[1] .. (#summaries > 1 and " [batch of " .. #summaries .. "]" or "")
  return true
end

function penstock.dissector(tvb, pinfo, root)
  return dissect(tvb, pinfo, root) and tvb:len() or 0
end

penstock:register_heuristic("udp", dissect)
-- For a port that another protocol has claimed: Decode As.
DissectorTable.get("udp.port"):add_for_decode_as(penstock)
