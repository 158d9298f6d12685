//go:build interop

package interop

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"testing"
	"time"

	"github.com/caddymcpauth/caddy-mcp-auth/integration_test/testbed"
)

// script is a running TypeScript script from the folder node. The test sends it commands, in the
// protocol that node/control.ts describes.
type script struct {
	t        *testing.T
	fileName string
	commands io.Writer

	// responses reads from responsePipe, which is kept for setting deadlines.
	responses    *bufio.Reader
	responsePipe *os.File
}

// startScript runs a script until the test ends, and passes it settings as JSON.
func startScript(t *testing.T, fileName string, settings any) *script {
	t.Helper()
	cmd := packageCommand(t.Context(), t, "node", fileName, testbed.ToJSON(settings))
	readEnd, writeEnd, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = writeEnd.Close() }()
	t.Cleanup(func() { _ = readEnd.Close() })
	cmd.ExtraFiles = []*os.File{writeEnd} // The script gets it as descriptor 3.

	s := &script{
		t:            t,
		fileName:     fileName,
		commands:     testbed.Must(cmd.StdinPipe()),
		responses:    bufio.NewReader(readEnd),
		responsePipe: readEnd,
	}
	startInBackground(t, fileName, cmd)
	return s
}

// tryCommand sends a command, and decodes its result into result, which may be nil. It returns the
// exception that the command threw, if any. It fails the test if the script does not respond.
func (s *script) tryCommand(command string, argument, result any) error {
	s.t.Helper()
	request := testbed.ToJSON(map[string]any{"command": command, "argument": argument})
	response := struct {
		Result any
		Error  string
	}{Result: result}

	_, sendErr := fmt.Fprintln(s.commands, request)
	deadlineErr := s.responsePipe.SetReadDeadline(time.Now().Add(slowTimeout))
	line, readErr := s.responses.ReadBytes('\n')
	decodeErr := json.Unmarshal(line, &response)
	if err := errors.Join(sendErr, deadlineErr, readErr, decodeErr); err != nil {
		s.t.Fatalf("%s did not respond to %s: %v", s.fileName, command, err)
	}

	if response.Error != "" {
		return errors.New(response.Error)
	}
	return nil
}

// sendCommand sends a command to a script, and returns the result. It fails the test if the command
// throws.
func sendCommand[Result any](s *script, command string, argument any) Result {
	s.t.Helper()
	var result Result
	if err := s.tryCommand(command, argument, &result); err != nil {
		s.t.Fatalf("%s, %s: %v", s.fileName, command, err)
	}
	return result
}
