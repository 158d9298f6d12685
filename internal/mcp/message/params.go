package message

import (
	"errors"

	"github.com/caddymcpauth/caddy-mcp-auth/internal/rawjson"
)

// addTarget validates a name or URI from the message's params, and appends it to m.Targets. It
// returns an error if the value is invalid, or if the message has too many names. field names the
// value in the error.
func (m *Message) addTarget(kind Kind, value rawjson.Value, field string, isTemplate bool) error {
	m.namesSize += len(value)
	if len(m.Targets) == MaxItems || m.namesSize > maxNamesSize {
		return errTooManyItems
	}

	name, err := parseName(value, field)
	if err != nil {
		return err
	}
	m.Targets = append(m.Targets, Target{Kind: kind, Name: name, Template: isTemplate})
	return nil
}

// callParamsReader returns the function that reads the params of tools/call or prompts/get. That
// function adds params.name as a target of the given kind, and keeps params.arguments for matchers.
func callParamsReader(kind Kind) func(*Message, params) error {
	return func(m *Message, p params) error {
		if p.name.err != nil {
			return p.name.err
		}
		if p.arguments.err != nil {
			return p.arguments.err
		}

		m.arguments = p.arguments.value
		return m.addTarget(kind, p.name.value, "params.name", false)
	}
}

// readURIParams adds params.uri to the message as a resource target.
func readURIParams(m *Message, p params) error {
	if p.uri.err != nil {
		return p.uri.err
	}
	return m.addTarget(Resource, p.uri.value, "params.uri", false)
}

// readCompletionParams adds the prompt or resource template that completion/complete refers to as
// a target. If params.ref has both a name and a URI, both become targets whatever its type says,
// so that it does not matter which of them the server uses.
func readCompletionParams(m *Message, p params) error {
	if p.ref.err != nil {
		return p.ref.err
	}
	var ref [3]rawjson.Value
	if err := findMembers(p.ref.value, ref[:], "type", "name", "uri"); err != nil {
		return err
	}
	isPromptRef := ref[0].String() == "ref/prompt"
	name := ref[1]
	uri := ref[2]

	if isPromptRef || !name.Absent() {
		if err := m.addTarget(Prompt, name, "params.ref.name", false); err != nil {
			return err
		}
	}
	if !isPromptRef || !uri.Absent() {
		return m.addTarget(Resource, uri, "params.ref.uri", true)
	}
	return nil
}

// readListenParams adds each resource that subscriptions/listen subscribes to as a target, and
// notes whether the message also subscribes to tasks. It refuses those two keys in snake case,
// because a server whose models also accept their own field names, as Python's can, would read them.
func readListenParams(m *Message, p params) error {
	if p.notifications.err != nil {
		return p.notifications.err
	}
	var members [4]rawjson.Value
	err := findMembers(p.notifications.value, members[:],
		"resourceSubscriptions", "taskIds", "resource_subscriptions", "task_ids")
	if err != nil {
		return err
	}
	uris := members[0]
	taskIDs := members[1]
	hasSnakeCaseKey := members[2] != nil || members[3] != nil
	if hasSnakeCaseKey {
		return errors.New("a key of params.notifications is in snake case")
	}

	if !taskIDs.Absent() {
		m.NamesTask = !isEmptyArray(taskIDs)
	}
	if uris.Absent() {
		return nil
	}
	return rawjson.Array(uris, alreadyValidated, func(uri rawjson.Member) error {
		return m.addTarget(Resource, uri.Value, "a resource subscription", false)
	})
}

// isEmptyArray reports whether value is a JSON array with no elements.
func isEmptyArray(value rawjson.Value) bool {
	failAtFirstElement := func(rawjson.Member) error { return errors.ErrUnsupported }
	return rawjson.Array(value, alreadyValidated, failAtFirstElement) == nil
}

// readTaskParams marks the message as one about a task, and keeps params.taskId so that
// CheckHeaders can compare it with Mcp-Name.
func readTaskParams(m *Message, p params) error {
	m.taskID, _ = p.taskID.value.Text()
	m.NamesTask = true
	return p.taskID.err
}
