if not holds(ARGV[2]) then return refuse() end
set_value(ARGV[4], ARGV[3], ARGV[5])
if ARGV[5] then return finish(lease, lease_deadline, joint, joint_deadline) end
return finish(lease, lease_deadline, joint, joint_deadline, meta)
